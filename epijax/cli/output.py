"""Reports as text."""

import sys
from typing import TYPE_CHECKING

from epijax.results.text import as_text, printable

if TYPE_CHECKING:
    from epijax.studies.reports import Report


def show(report: "Report", as_json: bool = False) -> None:
    from epijax.results.strict_json import to_json

    if as_json:
        print(to_json(report.summary | {"files": [str(path) for path in report.files]}, indent=1))
    elif report.parts:
        print(as_text(report.parts), end="\n\n" if report.files else "\n")
    for path in report.files:
        print(printable(f"Wrote {path}"), file=sys.stderr if as_json else sys.stdout)
