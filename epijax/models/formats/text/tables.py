"""Reads an array from a CSV file, as spreadsheets and R write them."""

import csv
import re
from collections.abc import Sequence

from epijax._errors import EpijaxError

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_COMMENT = re.compile(r'\s*"?(#(?![A-Z/0]+[!?]|N/A)|sep=|```)')  # and not a spreadsheet's error, such as #DIV/0!
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class Table(list[list[float]]):
    """With the labels that the file gives its rows and its columns, if any."""

    labels: tuple[list[str], list[str]] = ([], [])

    def in_order_of(self, axes: Sequence[Sequence[str]]) -> list[list[float]]:
        """Where the file has the labels of the indices, they decide the order."""
        rows, columns = self.labels
        first, last = axes[0], axes[-1]
        down = [rows.index(own) for own in first] if sorted(rows) == sorted(first) else range(len(self))
        across = [columns.index(own) for own in last] if sorted(columns) == sorted(last) else range(len(self[0]))
        return [[self[row][column] for column in across] for row in down]


def read_table(text: str) -> Table:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"')]
    lines = [(number, line) for number, line in lines if not _COMMENT.match(line)]
    sample = re.sub(r'"[^"]*"', "", "\n".join(line for _, line in lines[-3:]))
    separator = next((sign for sign in ("\t", ";", "|", ",") if sign in sample), " ")
    try:
        rows = [(number, _cells(line, separator)) for number, line in lines]
    except csv.Error as error:
        raise EpijaxError(f"This is not a CSV file: {error}.") from None
    cells = [cell for _, row in rows for cell in row]
    commas = any(_NUMBER.fullmatch(cell.replace(",", ".")) and "," in cell for cell in cells)
    rows = [(number, [cell.replace(",", ".") if commas else cell for cell in row]) for number, row in rows]
    _check_commas(cells if commas else [])
    return _without_labels(rows)


def _cells(line: str, separator: str) -> list[str]:
    (row,) = csv.reader([line.strip() if separator == " " else line], delimiter=separator, skipinitialspace=True)
    row = [cell.strip().replace("−", "-") for cell in row]
    while row and not row[-1]:
        row.pop()
    return row


def _check_commas(cells: list[str]) -> None:
    marked = [cell for cell in cells if _NUMBER.fullmatch(cell.replace(",", ".")) and re.search("[.,]", cell)]
    if marked and (all(_GROUPED.fullmatch(cell) for cell in marked) or any("." in cell for cell in marked)):
        example = next(cell for cell in marked if "," in cell)
        raise EpijaxError(
            f"{example!r} could have a decimal comma or a separator of thousands. Write it with a point, or none."
        )


def _without_labels(rows: list[tuple[int, list[str]]]) -> Table:
    """Lines of words come first, the last of them the heading; and a first column of words has the rows' labels."""
    heading: list[str] = []
    while rows:
        first, last = rows[0][1], rows[-1][1]
        # Labels may be numbers. But under a whole heading, a row that begins with a gap lacks a value.
        has_corner = first[0] == "" and last[0] != "" and len(heading) != len(first)
        if any(map(_NUMBER.fullmatch, first)) and not has_corner:
            break
        heading = rows.pop(0)[1]
    if not rows:
        raise EpijaxError("The file has no numbers.")
    labelled = heading[:1] == [""] or not any(_NUMBER.fullmatch(row[0]) for _, row in rows)
    for number, row in rows:
        if stranger := next(
            (repr(cell) if cell else "an empty cell" for cell in row[labelled:] if not _NUMBER.fullmatch(cell)), None
        ):
            raise EpijaxError(f"Line {number}: {stranger[:40]} is not a number.")
        if len(row) != len(rows[0][1]):
            raise EpijaxError(f"Line {number} has {len(row)} values, and line {rows[0][0]} has {len(rows[0][1])}.")
    table = Table([[float(cell) for cell in row[labelled:]] for _, row in rows])
    fits = len(heading) in (len(table[0]), len(rows[0][1]))  # R leaves out the corner.
    table.labels = [row[0] for _, row in rows if labelled], heading[-len(table[0]) :] if fits else []
    return table
