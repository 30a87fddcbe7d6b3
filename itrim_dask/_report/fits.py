"""What the page shows of a fit for each pixel or group: maps, or the worst groups."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from .._cleaning.fits.description import QUANTILES, Description
from .._cleaning.fits.groups import NAME, stored_columns
from .._cleaning.fits.saved import Saved, open_saved
from .._kernels.block import Floats
from .._series.groups.keys import SEPARATOR
from .._sources.arrays.dataset import Arrays
from .._stores.locations import Location
from . import charts
from .estimates import Estimates, Table
from .formats import count, number, percent
from .maps import WORST, read_images

MOST_MAPS, MOST_ESTIMATES = 6, 3
# An image this many times as wide as it is high gets the page's whole width.
WIDE_RATIO = 2.5
_SCORE = "A row’s score is its distance from the fit of its {}, as a standard normal deviate."


@dataclass(frozen=True)
class Many:
    estimates: Estimates
    title: str
    about: str
    worst: Table
    maps: list[tuple[str, str]] = field(default_factory=list)
    """The caption and the URL of each."""
    maps_note: str = ""
    is_wide: bool = False


def many_content(out: Location, storage_options: Mapping[str, Any] | None) -> Many:
    saved = open_saved(out, storage_options)
    return _pixels(saved) if saved.description.is_cube else _groups(saved)


def _estimates(description: Description, unit: str) -> Estimates:
    spread = [(name, *map(number, own.values())) for name, own in description["estimates"].items()]
    statuses = [(name.replace("_", " "), count(n)) for name, n in description["statuses"].items() if n]
    about = f"How the estimates vary from {unit} to {unit}."
    if (time := description["time"]) and time["calendar"]:
        about += f" Time counts in days from {time['origin']}."
    tables = {
        "quantiles": Table(("Estimate", *(label.capitalize() for label in QUANTILES)), spread),
        "statuses": Table(("Status", f"{unit.capitalize()}s"), statuses),
    }
    return Estimates(description.title, about, _SCORE.format(unit), tables)


def _pixels(saved: Saved) -> Many:
    description, space = saved.description, saved.variable("scale")
    names = list(description["estimates"])
    images = read_images(saved, len(names) - 1)
    lines = []
    for outliers, valid, position in images.worst.astype(int).T.tolist():
        cell = (
            zip(space.dims, np.unravel_index(position, space.grid.shape), strict=True) if space.dims else ()
        )
        place = ", ".join(f"{dim} = {at:,}" for dim, at in cell) or "the series"
        lines.append((place, count(valid), count(outliers), percent(outliers / valid)))
    worst = Table(("Position", "Valid", "Outliers", "Rate"), lines)
    found = Many(
        _estimates(description, "pixel"),
        "Pixels with the most outliers",
        "Positions are counted from 0.",
        worst,
    )
    if not images.dims:
        return found

    shown = [*list(enumerate(names[:-1]))[:MOST_MAPS], (-1, "scale")]
    drawn = [("outlier rate", images.rates, "rate")]
    drawn += [(name, images.estimates[at], "signed" if at > 0 else "level") for at, name in shown]
    ends = [_ends(saved, dim, space.sizes[dim]) for dim in images.dims]
    height, width = (space.sizes[dim] for dim in images.dims) if len(images.dims) == 2 else (1, 1)
    is_wide = width > WIDE_RATIO * height
    size = (charts.WIDE[0], 1.5) if is_wide else charts.NARROW
    maps = [(name, charts.map_chart(size, image, ends, kind)) for name, image, kind in drawn]
    axes = f"{images.dims[-1]} runs across" + "".join(f", and {dim} is vertical" for dim in images.dims[:-1])
    others = [dim for dim, length in space.sizes.items() if length > 1 and dim not in images.dims]
    note = f"{axes}.{' Averaged over ' + ', '.join(others) + '.' if others else ''} Grey has no fit."
    return replace(found, maps=maps, maps_note=note, is_wide=is_wide)


def _ends(saved: Saved, dim: str, size: int) -> tuple[float, float] | int:
    """A dimension's outer edges, if its labels are evenly spaced numbers. Otherwise its length."""
    assert isinstance(saved.contents, Arrays)
    if dim in saved.contents.group_of("").variables and (variable := saved.variable(dim)).kind == "number":
        labels = variable.grid.reader()((slice(0, size),)).astype(float)
        steps = np.diff(labels)
        if steps[0] and np.allclose(steps, steps[0], rtol=0.05):
            return labels[0] - steps[0] / 2, labels[-1] + steps[0] / 2
    return size


def _groups(saved: Saved) -> Many:
    description = saved.description
    shown = list(description["estimates"])[:-1][-MOST_ESTIMATES:]
    table = stored_columns(saved, [NAME, "n_samples", "n_outliers", *shown, "scale"])
    valid, outliers = table["n_samples"].to_numpy(), table["n_outliers"].to_numpy()
    order = np.argsort(-_least_rates(valid, outliers), kind="stable")[:WORST]
    lines = [
        (name.replace(SEPARATOR, ", "), count(n), count(bad), percent(bad / n), *map(number, rest))
        for name, n, bad, *rest in (
            row.values() for row in table.take(order[outliers[order] > 0]).to_pylist()
        )
    ]
    about = (
        f"{count((outliers > 0).sum())} of {count((valid > 0).sum())} groups have outliers. "
        "These have the highest rates, allowing for chance in small groups."
    )
    worst = Table((", ".join(description.keys), "Valid", "Outliers", "Rate", *shown, "scale"), lines)
    return Many(_estimates(description, "group"), "Worst groups", about, worst)


def _least_rates(valid: Floats, outliers: Floats) -> Floats:
    """Wilson's lower bound on each rate, at 95%."""
    z, n = -special.ndtri(0.025), np.maximum(valid, 1)
    return (outliers + z * z / 2 - z * np.sqrt(outliers * (n - outliers) / n + z * z / 4)) / (n + z * z)
