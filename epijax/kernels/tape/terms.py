"""What the zeros of matrices save in a product."""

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
