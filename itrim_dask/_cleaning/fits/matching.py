"""Whether saved fits apply to a cube: it must have their pixels, and a time that continues theirs."""

from dataclasses import replace
from typing import Any

from ..._series.cubes.terms import Terms
from ..._sources.arrays.dataset import Arrays
from ..._sources.arrays.identity import differing, labels_among
from ..._sources.arrays.times import Time, converted, find_time
from ..._warning import warn
from ...errors import InputError
from ..scopes.cube import Cube
from .saved import Saved


def layout_of_fits(cube: Cube, terms: Terms) -> dict[str, Any]:
    """Return what new fits record of their cube. Its labels are stored beside the maps."""
    time = cube.time if terms.uses_time else None
    return {
        "space": {dim: {"size": size} for dim, size in cube.space.items()},
        "has_times": bool(time and time.name),
        "time": time and {"name": time.name, "units": time.units, "n_steps": len(time.values)},
        "units": _units(cube),
        "excluded": cube.excluded,
    }


def matched(saved: Saved, cube: Cube) -> tuple[Terms, Time]:
    """Return the saved terms, and the cube's time as they count it. Raise unless the fits apply."""
    _check_pixels(saved, cube)
    terms = Terms.from_document(saved.description["time"], cube.features)
    recorded = saved.description["layout"].get("units") or [saved.variable("scale").attrs.get("units")]
    for name, units, fitted in zip(
        [cube.variable.name, *cube.features], _units(cube), recorded, strict=False
    ):
        if units and fitted and units != fitted:
            warn(f"{name!r} is in {units}, but the model was fitted on {fitted}. Nothing is converted.")
    if not terms.uses_time:
        return terms, cube.time
    return terms, _continued(saved.description["layout"], terms, cube)


def _units(cube: Cube) -> list[str | None]:
    """Return those of the cube and of each feature."""
    operands = [cube.operands[0], *cube.operands[len(cube.operands) - len(cube.features) :]]
    return [str(operand.variable.attrs.get("units", "")) or None for operand in operands]


def _check_pixels(saved: Saved, cube: Cube) -> None:
    sizes = {dim: about["size"] for dim, about in saved.description["layout"]["space"].items()}
    if sizes != cube.space:
        raise InputError(
            f"{saved.name} has fits for the pixels {sizes}, but the source has {cube.space}. Fit again."
        )
    assert isinstance(saved.contents, Arrays)
    labels = labels_among(saved.contents.group_of("").variables.values(), sizes)
    if names := differing(
        {name: saved.variable(name) for name in labels if name in cube.labels}, cube.labels
    ):
        raise InputError(
            f"The coordinate {names[0]!r} differs from the model's, in its values or their order. Put the "
            "source on the model's grid, or fit again. If it does not identify the series, --exclude it then."
        )


def _continued(layout: Any, terms: Terms, cube: Cube) -> Time:
    """Return the cube's time in the units of the fits. `terms.times` then counts it from their origin."""
    own, size = layout.get("time") or {}, cube.shape[cube.axis]
    variables = list(cube.group.variables.values())
    if not layout["has_times"]:  # a coordinate of numbers can say where the count stands
        variables = [one for one in variables if one.parent == cube.variable.parent]
    beside = terms.calendar is not None or "since" in str(own.get("units"))
    time = find_time(variables, cube.along, size, own.get("name"), dates=beside)
    if time.fault:
        time.check()
    if time.name is None and layout["has_times"]:
        name = own.get("name", cube.along)
        raise InputError(f"The fits need the coordinate {name!r}, which the source lacks. Add it.")
    if time.name is None:
        cause = f"The fits count the steps of {cube.along!r}, and the source does not say where its own start"
        remedy = (
            f"Give it a coordinate {cube.along!r} that continues the count from 0, or fit again on dates."
        )
        if size < own.get("n_steps", 0):
            raise InputError(f"{cause}. {remedy}")
        warn(f"{cause}, so they count from 0 again. That is wrong if they are later steps. {remedy}")
    elif not time.calendar and time.name == cube.time.name and (cube.time.doubt or cube.time.calendar):
        warn(
            f"The fits count the plain numbers of {time.name!r}, although the source has dates. That is "
            "wrong unless the numbers continue evenly from the model's. Fit again on the dates."
        )
    if time.calendar or terms.calendar or time.units == own.get("units"):
        return time
    units = own.get("units")
    if time.units and units and (values := converted(time.values, time.units, units)) is not None:
        return replace(time, values=values, units=units)
    if (time.units and units) or "since" in f"{time.units} {units}":
        warn(
            f"{time.name!r} counts in {time.units or 'no units'}, and the fits in "
            f"{units or 'units that they did not record'}. Nothing is converted: fit again if they differ."
        )
    return time
