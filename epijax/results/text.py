"""Results as text: paragraphs and tables."""

import math
import re
from collections.abc import Iterable
from typing import Any

Table = list[list[Any]]  # The first row is the heading.
Parts = list[str | Table]


def printable(text: str) -> str:
    """Without the control characters by which a file's text could command a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def cell_text(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value + 0.0:.9g}" if isinstance(value, float) else str(value)


def _as_table(table: Table) -> str:
    rows = [[cell_text(value) for value in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def as_text(parts: Parts) -> str:
    return printable("\n\n".join(part if isinstance(part, str) else _as_table(part) for part in parts))


def escaped_for_latex(text: str) -> str:
    words = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater", "|": "bar"}
    signs = {sign: f"\\text{word}{{}}" for sign, word in words.items()} | {sign: f"\\{sign}" for sign in "&%$#_{}"}
    return printable(text).translate(str.maketrans(signs | {"±": "$\\pm$", "[": "{[}", "*": "{*}"}))


def as_latex_table(table: Table) -> str:
    heading, *rows = (" & ".join(escaped_for_latex(cell_text(value)) for value in row) + " \\\\" for row in table)
    return "\n".join([f"\\begin{{tabular}}{{{'l' * len(table[0])}}}", heading, "\\hline", *rows, "\\end{tabular}"])


def complex_list(values: Iterable[complex]) -> str:
    """The first few, with each conjugate pair as one."""
    upper = [value for value in values if not value.imag < 0]
    texts = [f"{value.real + 0.0:.6g}" + (f" ± {value.imag:.6g}i" if value.imag else "") for value in upper[:4]]
    return ", ".join(texts) + ", ..." * (len(upper) > 4)


class Printed:
    """`print` shows it as the command line does."""

    def _parts(self) -> Parts:
        raise NotImplementedError

    def __str__(self) -> str:
        return as_text(self._parts())
