"""Write one self-contained HTML page about an output of `clean`."""

from collections.abc import Mapping
from functools import cache
from importlib import resources
from typing import TYPE_CHECKING, Any

import jinja2

from .._cleaning.gate import Gate
from .._dask.cluster import check_workers
from .._estimators.loading import model_from_dict
from .._sources.categories import OTHER_LEVELS
from .._stores.folder import Folder
from .._stores.history import read_history
from .._stores.locations import Location, shown, write_whole
from .._stores.output import Output, miscalibration, open_output, optional_findings, read_metadata
from .._stores.zarr_format import METADATA
from .._text import printable
from .._version import __version__
from ..errors import InputError
from . import charts, formats
from .batches import batches_content
from .destination import checked_destination
from .estimates import Model, estimates
from .places import places_of
from .profile import Profile, choose_bins, find_bursts, read_profile

if TYPE_CHECKING:
    from .fits import Many

MOST_BURSTS = 5


def write_report(out: Location, file: Location, storage_options: Mapping[str, Any] | None = None) -> None:
    """Read the flags in `out` once, in bounded memory, or its history, and write the page to `file`."""
    folder, name = Folder.at(out, storage_options), shown(out)
    job = read_metadata(folder, name) or {}
    history = read_history(folder, name) if job.get("incremental") else None
    if history and (history.published or history.held):
        place = checked_destination(file, out, storage_options)
        page = _render("batches.html", name, job, batches_content(history))
    else:
        output = open_output(out, storage_options)
        place = checked_destination(file, out, storage_options)
        page = _render("page.html", name, output.metadata, _flags_content(output, out, storage_options))
    # A path that is not valid Unicode holds surrogates, which UTF-8 cannot encode.
    write_whole(place.fs, place.path, page.encode(errors="backslashreplace"))


def _flags_content(
    output: Output, out: Location, storage_options: Mapping[str, Any] | None
) -> dict[str, Any]:
    many = None
    if output.metadata.get("along") or output.metadata.get("by"):
        from .fits import many_content

        many = many_content(out, storage_options)
    content = _content(output, shown(out), _dimensions(Folder.at(out, storage_options)), many)
    ends = (row for burst in content["bursts"][:MOST_BURSTS] for row in (burst.first_row, burst.last_row))
    rows = [*content["profile"].worst_rows.tolist(), *ends]
    return {**content, "places": places_of(out, storage_options, output.metadata, rows)}


def _render(template: str, name: str, job: Mapping[str, Any], content: Mapping[str, Any]) -> str:
    about = {"version": __version__, "output": name, "source": shown(job["source"]), "job": job}
    return _environment().get_template(template).render({**about, **content})


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (resources.files(__package__) / name).read_text("utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_printable,
    )
    environment.filters.update(
        thousands=formats.count, number=formats.number, percent=formats.percent, score=formats.score
    )
    return environment


def _printable(value: Any) -> Any:
    """Text from the data, wherever the page shows it. Markup is the template's own."""
    return printable(value) if type(value) is str else value


def _dimensions(folder: Folder) -> list[tuple[str, int]]:
    """The names and lengths of the dimensions whose cells are the rows, if there are several."""
    flags = folder.read_json(f"outlier/{METADATA}")
    if flags is None or len(flags["shape"]) < 2:
        return []
    return list(zip(flags["dimension_names"], flags["shape"], strict=True))


def _content(
    output: Output, name: str, dimensions: list[tuple[str, int]], many: "Many | None"
) -> dict[str, Any]:
    job = output.metadata
    model: Any = None if many else model_from_dict(job["model"], f"The model in {name}")
    cutoff = float(job["cutoff"])
    # A cube's rows are told in steps of its first dimension.
    unit = job["n_rows"] // dimensions[0][1] if job.get("along") and dimensions else 1
    bins = choose_bins(job["n_rows"], cutoff, unit)
    check_workers()
    profile = read_profile(output, bins)
    _check_counts(profile, job, name)
    findings, gate = {**job, **optional_findings(job)}, Gate.of(job)
    return {
        "job": findings,
        "gate": gate,
        "failures": gate.failures(findings),
        "other_levels": OTHER_LEVELS,
        "miscalibration": miscalibration(job, getattr(model, "alpha", 1)),
        "cutoff": cutoff,
        "model": model,
        "many": many,
        "estimates": many.estimates if many else estimates(model),
        "profile": profile,
        "unit": unit,
        "stretch_rows": bins.stretch_rows,
        "bursts": find_bursts(profile, bins, job["false_alarm_rate"]),
        "most_bursts": MOST_BURSTS,
        "worst": list(zip(profile.worst_rows.tolist(), profile.worst_scores.tolist(), strict=True)),
        "reasons": {line["row"]: line for line in job.get("worst_rows", ())},
        "dimensions": [dimension for dimension, _ in dimensions],
        "is_cube": bool(job.get("along")) and job.get("by") is None,
        "traces": [
            (trace, *(charts.trace_chart((width, 2.1), trace) for width, _ in (charts.WIDE, charts.NARROW)))
            for trace in job.get("worst_series", ())
        ],
        "rate_chart": charts.rate_chart(charts.WIDE, profile, bins, unit),
        "narrow_rate_chart": charts.rate_chart(charts.NARROW, profile, bins, unit),
        "score_chart": charts.score_chart(charts.NARROW, profile, bins, cutoff),
        "convergence_chart": _convergence_chart(model),
    }


def _check_counts(profile: Profile, job: Mapping[str, Any], name: str) -> None:
    valid, outliers = profile.valid.sum(), profile.outliers.sum()
    if (valid, outliers) != (job["n_samples"], job["n_outliers"]):
        raise InputError(
            f"{name} was changed after `clean` wrote it: it flags {outliers:,} of {valid:,} valid rows, but "
            f"its metadata says {job['n_outliers']:,} of {job['n_samples']:,}. Run `itrim clean` again."
        )


def _convergence_chart(model: Model) -> str:
    """Empty unless the objective moved. A singular covariance's is minus infinity."""
    history = [
        entry for entry in getattr(model, "history_", ()) if abs(entry["objective"]) < charts.LARGEST_DRAWN
    ]
    objectives = [entry["objective"] for entry in history]
    if len(set(objectives)) < 2:
        return ""
    return charts.convergence_chart(charts.NARROW, [entry["round"] for entry in history], objectives)
