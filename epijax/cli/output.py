"""Reports as text."""

import math
import re
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from epijax.studies.reports import Report, Table


def printable(text: str) -> str:
    """Without the control characters by which a file's text could command a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value + 0.0:.9g}" if isinstance(value, float) else str(value)


def as_table(table: "Table") -> str:
    rows = [[_cell(value) for value in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def show(report: "Report", as_json: bool = False) -> None:
    from epijax.results.strict_json import to_json

    if as_json:
        print(to_json(report.summary | {"files": [str(path) for path in report.files]}, indent=1))
    elif report.parts:
        print(
            printable("\n\n".join(part if isinstance(part, str) else as_table(part) for part in report.parts)),
            end="\n\n" if report.files else "\n",
        )
    for path in report.files:
        print(printable(f"Wrote {path}"), file=sys.stderr if as_json else sys.stdout)
