"""From the text of a system, in any notation, to plain equations."""

from collections.abc import Collection, Mapping
from typing import Any

from epijax._errors import EpijaxError
from epijax.models.formats.code.languages import Code, likely_languages
from epijax.models.formats.equations import MAX_CHARACTERS
from epijax.models.formats.latex.system import read_latex
from epijax.models.formats.latex.tokens import is_latex
from epijax.models.formats.text.source import Source


def source_of(text: Any, params: Mapping[str, Any], starts: Collection[str], first_line: int) -> Source:
    """`params` and `starts` are what the caller has given."""
    if not isinstance(text, str):
        raise EpijaxError(f"The equations must be text, one to a line, not {type(text).__name__}.")
    if len(text) > MAX_CHARACTERS:
        raise EpijaxError(f"The equations have {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}.")
    if languages := [text.language] if isinstance(text, Code) else likely_languages(text):
        from epijax.models.formats.code.scripts import read_code  # Most models need none of its modules.

        # A script may have LaTeX in the labels of its plots, and a paper may have a listing.
        may_be_latex = not isinstance(text, Code) and is_latex(text)
        if source := read_code(text, languages, params, starts, first_line, may_be_latex):
            return source
    return read_latex(text, params, starts, first_line) if is_latex(text) else Source(text, "plain")
