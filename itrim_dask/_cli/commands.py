"""The commands. Each hands its options to the library and prints what comes back."""

import sys
from typing import Annotated, Any

import typer

from .._version import __version__
from . import batches, display
from .options import CLEANING, CLUSTER, ESTIMATOR, JSON, READING, STORAGE, WHAT, command
from .running import OVER_LIMIT, print_result, stop

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)

Source = Annotated[
    str, typer.Argument(metavar="SOURCE", help="Path or URL of Zarr, NetCDF, Parquet, CSV or .npy data.")
]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"itrim {__version__}")
        raise typer.Exit


@app.callback()
def itrim(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Robust means, regressions and outlier cleaning for data larger than memory.

    Exit status: 0 done, 1 a failure while running, 2 bad usage or input, 3 the quality gate failed.
    """


@command(app, examples=["itrim demo"])
def demo() -> None:
    """Generate data, fit it, clean it, and compare with the truth."""
    from .demo import run_demo

    run_demo()


@command(
    app,
    WHAT,
    ESTIMATOR,
    STORAGE,
    READING,
    CLUSTER,
    examples=[
        "itrim fit sales.csv --target price --features area,rooms,town",
        "itrim fit readings.zarr --method covariance --save model.json",
    ],
)
def fit(source: Source, **options: Any) -> None:
    """Fit a robust mean, regression or covariance to SOURCE."""
    from .._cleaning import fitting
    from .._estimators.access import results_of

    as_json, progress = options.pop("json", False), display.progress(options.pop("progress", None))
    model = fitting.fit(source, progress=progress, **options)
    print_result(display.strict_json(results_of(model)) if as_json else model.summary())


@command(
    app,
    WHAT,
    CLEANING,
    ESTIMATOR,
    STORAGE,
    READING,
    CLUSTER,
    examples=[
        "itrim clean weather.csv flagged.parquet --keep-missing",
        "itrim clean sales.csv clean.parquet --target price --exclude id --drop",
        "itrim clean today.zarr flags.zarr --model model.json --max-outlier-fraction 0.05",
        "itrim clean sst.zarr despiked.zarr --along time --degree 1 --periods 365.25 --mask",
        "itrim clean fleet.parquet flagged.parquet --by device --target heat",
        "itrim clean lake/ cleaned.parquet --incremental --drop --max-outlier-fraction 0.05",
    ],
)
def clean(
    source: Source,
    out: Annotated[
        str, typer.Argument(metavar="OUT", help="The Zarr group to write, or NAME.parquet for a table.")
    ],
    **options: Any,
) -> None:
    """Flag, drop or mask the outliers of SOURCE, say why, and write the result to OUT.

    After a kill, the same command resumes the job.
    """
    from .._cleaning import entry

    as_json, progress = options.pop("json", False), display.progress(options.pop("progress", None))
    summary = entry.clean(source, out, progress=progress, **options)
    if as_json:
        print_result(display.strict_json(summary))
    elif summary.batches is None:
        print_result(display.clean_text(summary))
    elif sys.stdout.isatty():  # cron mails whatever is printed, so a good night prints nothing there
        print_result(batches.night_text(summary))
    if not summary.passed and summary.batches:
        stop(OVER_LIMIT, batches.held_text(summary.batches))
    if not summary.passed:
        stop(OVER_LIMIT, f"{display.failed_gates(summary)} The output was written.")


@command(app, STORAGE, JSON, examples=["itrim history cleaned.parquet"])
def history(
    out: Annotated[str, typer.Argument(metavar="OUT", help="An output of `itrim clean --incremental`.")],
    **options: Any,
) -> None:
    """List the batches of a growing output, and say why any were held."""
    from .._cleaning.failures import explained
    from .._cleaning.request import redactor
    from .._stores.history import open_history

    as_json = options.pop("json", False)
    with explained(redactor(options, out)):
        lines = open_history(out, **options).lines()
    print_result(display.strict_json({"batches": lines}) if as_json else batches.history_text(lines))


@command(app, STORAGE, examples=["itrim report flagged.parquet report.html"])
def report(
    out: Annotated[str, typer.Argument(metavar="OUT", help="An output of `itrim clean`.")],
    file: Annotated[str, typer.Argument(metavar="FILE.html", help="The page to write.")],
    **options: Any,
) -> None:
    """Write a self-contained HTML page about an output."""
    from .._cleaning.failures import explained
    from .._cleaning.request import redactor
    from .._report.page import write_report
    from .._stores.locations import shown

    with explained(redactor(options, out, file)):
        write_report(out, file, **options)
    print_result(f"Wrote {shown(file)}")


@command(app, examples=["itrim compile"])
def compile() -> None:
    """Compile all kernels now, as when an image is built, so that no job waits for the compiler."""
    from .compiling import compile_all

    print_result("\n".join(["The compiled code is in:", *compile_all()]))
