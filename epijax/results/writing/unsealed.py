"""Knows the files of the releases that had no seals by their looks. These describe the past, and must not change."""

import json
import re
import struct
from pathlib import Path

from epijax.results.writing.seals import was_sealed

NETCDF_IS_SEALED = "epijax_sealed"  # An attribute, since HDF5 drops the seal itself when it changes a file.

_VARIABLE = (
    rb"(?:outcome|reason|period(?:_multiple)?|infection(?:_mean|_min|_max)?|(?:final|fraction)_\w+|log10_trough"
    rb"|lyapunov_exponent|decision_time|steps|(?:common_)?strains|growth_rate|peak_(?:infection|time)|attractor"
    rb"|persistence(?:_error)?|starts|regime|endemic_equilibria|(?:un)?stable_cycles|r0|monotone"
    rb"|(?:prcc|sobol_first|sobol_total)(?:_low|_high|_p)?)"
)
_LEADING = rb"(?:outcome,reason|regime,endemic_equilibria|persistence,persistence_error|prcc,prcc_low)"
_PATTERNS = {
    ".csv": rb"\A(?:\w+,)+" + _LEADING + rb"(?:," + _VARIABLE + rb")+\r?\n",
    ".html": rb"<footer>Made by epijax [^<]+</footer>\s*</body>\s*</html>\s*\Z",
    ".md": rb"\A# (?:Gallery|Claims of the papers)\s+Made by `epijax reproduce`",
    # Matplotlib dates its files, unless it is told not to.
    ".pdf": rb"<< /Creator \(Matplotlib [^)]*\)\s/Producer \(Matplotlib [^)]*\) >>",
    ".svg": rb'StillImage"/>\s*<dc:format>[^<]*</dc:format>\s*<dc:creator>\s*<cc:Agent>\s*<dc:title>Matplotlib',
}
_MATPLOTLIB_AT_200_DPI = re.compile(rb"(?s)Software\0Matplotlib.{,80}pHYs" + re.escape(struct.pack(">II", 7874, 7874)))
# In pixels: each width, with its least height and the step by which that grows for more rows.
_SIZES = [
    (1520, 880, 0), (1520, 480, 0), (1320, 800, 0), (1280, 800, 0), (2080, 880, 0), (2300, 1440, 0), (1720, 880, 40),
    (1200, 344, 64), *((max(1520, 200 + 440 * columns), 660, 400) for columns in range(1, 13)),
    *((width, *heights) for width in (1120, 1920, 2720) for heights in ((800, 0), (480, 0), (368, 68))),
]  # fmt: skip


def is_from_earlier_release(path: Path, ending: str) -> bool:
    if was_sealed(path, ending):
        return False
    if ending == ".nc":
        return _is_export(path)
    with path.open("rb") as file:
        content = file.readline(1 << 20) if ending == ".csv" else file.read()
    if ending in _PATTERNS:
        return re.search(_PATTERNS[ending], content) is not None
    return _is_figure(content) if ending == ".png" else ending == ".json" and _is_summary(content)


def is_from_earlier_report(path: Path, ending: str, page: Path) -> bool:
    """A report wrote its page last, so a file of its folder that is newer has been changed."""
    return (
        page.is_file()
        and path.stat().st_mtime_ns <= page.stat().st_mtime_ns
        and not was_sealed(path, ending)
        and is_from_earlier_release(page, ".html")
    )


def _is_figure(content: bytes) -> bool:
    if not _MATPLOTLIB_AT_200_DPI.search(content[:200]):
        return False
    width, height = struct.unpack(">II", content[16:24])
    # Matplotlib rounds down, which can cost a pixel.
    return any(
        known - width in (0, 1) and height + 1 >= least and (height + 1 - least) % (step or height + 2) <= 1
        for known, least, step in _SIZES
    )


def _is_summary(content: bytes) -> bool:
    try:
        summary = json.loads(content)
    except (ValueError, RecursionError):
        return False
    is_laid_out_so = json.dumps(summary, indent=1).encode().splitlines() == content.splitlines()
    # What --json prints has the key "files", and it was the user who saved that.
    return is_laid_out_so and content.split()[1:2] == [b'"command":'] and "params" in summary and "files" not in summary


def _is_export(path: Path) -> bool:
    """Xarray, with which a user would save a result, gives its numbers a fill value."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            is_ours = "epijax_format" in file.attrs and NETCDF_IS_SEALED not in file.attrs
            return is_ours and not any("_FillValue" in variable.attrs for variable in file.values())
    except OSError:
        return False
