"""The arguments and options that commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

ModelName = Annotated[
    str,
    Argument(
        metavar="MODEL", help="A catalogue name, or a file of TOML, LaTeX, code, SBML or XPPAUT.", show_default=False
    ),
]
Set = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help="A parameter's value. Repeatable.")]
Start = Annotated[list[str] | None, Option(metavar="STATE=VALUE", help="A state's start. Repeatable.")]
Infected = Annotated[str | None, Option(metavar="E,I", help="The infected states, in place of those of the file.")]
Axes = Annotated[
    list[str],
    Option("--vary", metavar="NAME=AXIS", help="low:high:count, the same with :log, or a comma list. Repeatable."),
]
Ranges = Annotated[list[str], Option("--vary", metavar="NAME=LOW:HIGH", help="A parameter and its range.")]

Figures = Annotated[
    list[Path] | None,
    Option(
        "--figure",
        metavar="FILE",
        help="A .png, .pdf or .svg file to draw to; MODEL-COMMAND.png by default. Repeatable.",
    ),
]
NoFigure = Annotated[bool, Option("--no-figure", help="Draw nothing.")]
Json = Annotated[bool, Option("--json", help="Print JSON, and nothing else, on standard output.")]
Log = Annotated[bool | None, Option("--log", help="Draw on a logarithmic scale.")]
Show = Annotated[str | None, Option(metavar="VARIABLE", help="Draw another variable of the result.")]
At = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="Draw the slice at this value of an axis. Repeatable.")
]
Share = Annotated[str | None, Option(metavar="NAME", help="Draw the share of each label along this axis.")]

Rtol = Annotated[float | None, Option(help="The relative error allowed in a step.")]
Atol = Annotated[float | None, Option(help="The absolute error allowed, as a share of each state's scale.")]
Solver = Annotated[
    str | None, Option(metavar="NAME", help="A solver, such as Tsit5 or Rodas4; chosen for each run by default.")
]
MaxSteps = Annotated[int | None, Option(help="The budget of one run.")]
Cutoff = Annotated[float | None, Option(help="The infection below which the disease is extinct; off by default.")]

Out = Annotated[
    Path | None, Option(metavar="FILE", help="A .zarr store to stream to and resume, or a .csv or .nc file.")
]
Table = Annotated[Path | None, Option("--out", metavar="FILE", help="A .csv or .nc file for the values.")]
Folder = Annotated[
    Path | None, Option("--out", metavar="DIR", help="The folder to write to; under results/ by default.")
]
Overwrite = Annotated[
    bool,
    Option("--overwrite", help="Replace files that epijax did not write or that were changed, and begin a store anew."),
]
Keep = Annotated[
    list[str] | None, Option(metavar="VARIABLE", help="Hold only these variables, such as outcome,period. Repeatable.")
]
Chunk = Annotated[int | None, Option(help="The most cells computed at a time.")]
Device = Annotated[str | None, Option(metavar="NAME", help="cpu, gpu or gpu:N; all GPUs by default, if there are any.")]
Threads = Annotated[int | None, Option(metavar="N", help="Use so many threads on the CPU; one a core by default.")]
Workers = Annotated[int | None, Option(metavar="N", help="Start so many local Dask workers.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use the Dask cluster at this address.")]
