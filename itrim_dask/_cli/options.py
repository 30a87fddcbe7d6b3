"""The options, each defined once. An option that is not given is None, and the library's default applies."""

import csv
import functools
import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

import typer
from typer import Option
from typer.core import TyperCommand

from ..errors import InputError
from .running import STORAGE_VARIABLE, reporting

Options = Mapping[str, Any]


def _option(kind: Any, metavar: str | None, text: str, *names: str, **more: Any) -> Any:
    return Annotated[kind | None, Option(*names, metavar=metavar, help=text, show_default=False, **more)]


_CHOICE: Options = {
    "target": _option(str, "NAME", "The array or column to predict.", "--target"),
    "features": _option(str, "A,B", "The arrays or columns to use. Default: all other numeric ones."),
    "exclude": _option(str, "A,B", "Leave these out of the default features."),
    "method": _option(
        str, "NAME", "mean, regression or covariance. Default: regression with a target, else mean."
    ),
    "sigma": _option(str, "NAME", "The array or column of each value's known uncertainty.", "--sigma"),
    "noise": _option(
        str, "KIND", "Judge rows by laws learned from the data, or by the gaussian law. Default: auto."
    ),
}
_SERIES: Options = {
    "along": _option(str, "TIME", "Clean series along a table's column, or a cube's dimension or axis."),
    "degree": _option(int, "N", "With --along: the degree of a trend in time. Default: 0."),
    "periods": _option(str, "A,B", "With --along: the periods of seasons. Dates count in days: 365.25."),
    "by": _option(str, "A,B", "Fit each group of rows that share these keys."),
    "checks": _option(str, "A,B", "With --along: some of fit, cell, spike, stuck and shift. Default: auto."),
}
JSON: Options = {"json": _option(bool, None, "Print the result as one JSON object.", "--json")}
_RESULT: Options = {
    "save": _option(str, "FILE", "Write the model to this JSON file; with --along or --by, Zarr or Parquet."),
    **JSON,
    "progress": _option(bool, None, "Report progress on stderr. Default: only on a terminal."),
}
WHAT: Options = {**_CHOICE, **_SERIES, **_RESULT}
CLEANING: Options = {
    "drop": _option(bool, None, "Write the data without outliers and missing rows.", "--drop"),
    "mask": _option(bool, None, "Write the data with all rows, and nulls for the faulty cells.", "--mask"),
    "keep_missing": _option(bool, None, "Judge a row with gaps on the cells that it has.", "--keep-missing"),
    "false_alarm_rate": _option(float, "P", "Share of sound rows that may be flagged. Default: 0.001."),
    "max_outlier_fraction": _option(
        float, "F", "Exit with 3 if more than this share of valid rows are outliers."
    ),
    "max_missing_fraction": _option(float, "F", "Exit with 3 if more than this share of rows are missing."),
    "model": _option(str, "FILE", "Apply this saved model, and fit nothing."),
    "overwrite": _option(bool, None, "Replace an earlier complete output.", "--overwrite"),
    "incremental": _option(
        bool, None, "Handle only new batches, and hold back those that fail.", "--incremental"
    ),
    "accept": _option(list[str], "NAME", "Publish this held batch, and take it as normal. May be repeated."),
}
ESTIMATOR: Options = {
    "alpha": _option(
        str, "SHARE", "Share of rows kept, or auto. Default: 0.8, then auto if that breaks down."
    ),
    "init": _option(str, "START", "robust (default), classical, or numbers with commas between them."),
    "max_iter": _option(int, "N", "Most rounds. Default: 1000."),
    "threshold": _option(str, "KIND", "exact (default) or approx."),
    "rank_error": _option(float, "SHARE", "With approx, the error allowed in the kept share. Default: 1e-4."),
    "memory": _option(str, "SIZE", "Budget for the rows held between passes. Default: 256MB."),
    "nan_policy": _option(str, "POLICY", "omit (default) missing rows, or raise an error."),
    "random_state": _option(int, "SEED", "Seeds the sample and the starts. Default: 0."),
    "checkpoint": _option(
        str, "FOLDER", "Where finished passes are kept, so that an interrupted fit resumes."
    ),
    "fit_intercept": _option(
        bool, None, "Fit an intercept (regression). Default: yes.", "--intercept/--no-intercept"
    ),
    "reweight": _option(bool, None, "Refit on all plausible rows (regression, covariance). Default: yes."),
}
STORAGE: Options = {
    "storage_options": _option(str, "JSON", "fsspec options for every URL.", envvar=STORAGE_VARIABLE),
}
READING: Options = {
    "categories": _option(str, "A,B", "Features that are categories whatever they hold, such as zip codes."),
    "na_values": _option(list[str], "A,B", "More values that mean missing, such as -999. May be repeated."),
    "sample_dim": _option(str, "NAME", "Zarr: the dimension that holds the rows."),
    "absent_chunks": _option(
        str, "HOW", "Zarr: chunks absent from the store are fill (default), missing or error."
    ),
    "delimiter": _option(str, "CHAR", "CSV: what separates fields. Default: detected."),
    "decimal": _option(str, "CHAR", "CSV: the decimal mark. Default: detected."),
    "thousands": _option(str, "CHAR", "CSV: the mark that groups digits."),
    "encoding": _option(str, "NAME", "CSV: the text encoding. Default: detected."),
    "header": _option(bool, None, "CSV: whether the first row holds names. Default: detected."),
    "skip_rows": _option(int, "N", "CSV: lines above the header. Default: detected."),
    "date_format": _option(str, "FORMAT", "CSV: how dates are written, such as %d/%m/%Y. Default: detected."),
    "spill_dir": _option(
        str, "FOLDER", "Where parsed CSV is kept, and what `fit` regroups. Workers must see it."
    ),
}
CLUSTER: Options = {
    "scheduler": _option(str, "ADDRESS", "Join the cluster of this Dask scheduler."),
    "scheduler_file": _option(str, "FILE", "Join the cluster whose scheduler wrote this file."),
    "connect_timeout": _option(
        float, "SECONDS", "Wait this long for the scheduler, and for a worker. Default: 30."
    ),
    "workers": _option(int, "N", "Start a local cluster of N processes. Default: threads."),
    "worker_memory": _option(str, "SIZE", "Memory limit of each of the --workers."),
}


PANELS: Mapping[str, Options] = {
    "What to fit": _CHOICE,
    "A fit for each pixel or group": _SERIES,
    "Cleaning": CLEANING,
    "Result": _RESULT,
    "Reading the source": {**READING, **STORAGE},
    "Tuning the fit": ESTIMATOR,
    "Where to run": CLUSTER,
}


class _Panelled(TyperCommand):
    """Lists the options by group, in plain text: boxes would cut long names short in a narrow terminal."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        panels: dict[str, list[Any]] = {title: [] for title in ("Arguments", *PANELS, "Other")}
        for one in self.get_params(ctx):
            otherwise = "Arguments" if one.param_type_name == "argument" else "Other"
            title = next((title for title, options in PANELS.items() if one.name in options), otherwise)
            panels[title].append(one.get_help_record(ctx))
        for title, records in panels.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Examples"):
            formatter.write("".join(f"  {line}\n" for line in str(self.epilog).splitlines()))


def command(
    app: typer.Typer, *groups: Options, examples: Sequence[str]
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Register a command. Its `**options` receive those of the groups' options that were given."""

    def register(function: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(function)
        def run(context: typer.Context, **values: Any) -> None:
            with reporting():
                given = {name: _PARSERS.get(name, _same)(v) for name, v in values.items() if v is not None}
                if context.args:  # not echoed: they may be pieces of credentials that the shell split
                    raise InputError(
                        f"There are {len(context.args)} arguments too many. Put quotes around a pattern, "
                        "JSON or a name with spaces."
                    )
                function(**given)

        keyword = functools.partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
        own = inspect.signature(function).parameters.values()
        parameters = [
            keyword("context", annotation=typer.Context),
            *(keyword(one.name, annotation=one.annotation) for one in own if one.kind != one.VAR_KEYWORD),
            *(
                keyword(name, annotation=kind, default=None)
                for group in groups
                for name, kind in group.items()
            ),
        ]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {one.name: one.annotation for one in parameters}
        settings = {"allow_extra_args": True}
        return app.command(cls=_Panelled, context_settings=settings, epilog="\n".join(examples))(run)

    return register


def _same(value: Any) -> Any:
    return value


def _json_object(text: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, dict):  # the text is not shown, as it may hold credentials
        raise InputError("""--storage-options must be a JSON object in quotes, such as '{"anon": true}'.""")
    return value


def _start(text: str) -> str | list[float]:
    if text in ("robust", "classical"):
        return text
    try:
        return [float(word) for word in text.strip("[]").split(",")]
    except ValueError:
        raise InputError(
            f"--init must be robust, classical or numbers such as 0,1.5, not {text!r}."
        ) from None


def _names(text: str) -> list[str]:
    """A name that holds a comma is in double quotes, as in a CSV header."""
    return [
        name.strip() for name in next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))
    ] or [""]


def _share(text: str) -> str | float:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise InputError(f"--alpha must be auto or a share such as 0.8, not {text!r}.") from None


def _size(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


_PARSERS: Mapping[str, Callable[[Any], Any]] = {
    "storage_options": _json_object,
    "features": _names,
    "by": _names,
    "alpha": _share,
    "categories": _names,
    "exclude": _names,
    "init": _start,
    "memory": _size,
    "na_values": lambda texts: tuple(word for text in texts for word in text.split(",")) or None,
}
