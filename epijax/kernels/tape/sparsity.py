"""What the zeros of matrices save in a product and in elimination."""

import numpy as np

from epijax.kernels.tape.instructions import ZERO


def terms_of_product(rows: np.ndarray, columns: np.ndarray, chunk: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of factors in `rows @ columns.T` with no zero, `chunk` of them in a line.

    With them come each line's entry of the flat product, and its place among the lines of that entry.
    """
    i, j, k = np.nonzero((rows != ZERO)[:, None] & (columns != ZERO))
    owner = i * len(columns) + j
    place, within = np.divmod(np.arange(len(owner)) - np.searchsorted(owner, owner), chunk)
    opens = within == 0
    lines = np.full((opens.sum(), chunk, 2), ZERO, np.int32)
    lines[np.cumsum(opens) - 1, within] = np.column_stack([rows[i, k], columns[j, k]])
    return lines.reshape(-1, 2 * chunk), owner[opens], place[opens]


def minimum_degree_order(pattern: np.ndarray) -> np.ndarray:
    """Markowitz's rule on the diagonal: next comes the unknown whose elimination changes the fewest entries."""
    pattern, left, order = pattern & ~np.eye(len(pattern), dtype=bool), np.ones(len(pattern), bool), []
    while left.any():
        k = int(np.where(left, pattern.sum(axis=0) * pattern.sum(axis=1), np.inf).argmin())
        pattern |= np.outer(pattern[:, k], pattern[k])
        pattern[k] = pattern[:, k] = left[k] = False
        np.fill_diagonal(pattern, False)
        order.append(k)
    return np.array(order)
