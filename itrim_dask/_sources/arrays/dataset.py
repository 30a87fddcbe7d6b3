"""A group of arrays as a dataset: finding arrays by name, and choosing the default features."""

import difflib
import posixpath
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..._warning import warn
from ...errors import InputError, NotFoundError
from ..base import CHUNK_BYTES, ArrayDataset, RowLayout, Schema, Source
from ..options import ReadOptions, check_categories
from .layout import check_unused, layout_of
from .selection import Choice, select
from .variables import Variable, lengths_differ, parse_sample_dim, row_dims, row_sizes

LONE_NAME = "X"
MOST_NAMES_SHOWN = 40


@dataclass(frozen=True)
class Group:
    """The members of one group. Their names are paths from the dataset's root."""

    variables: Mapping[str, Variable]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    subgroups: Mapping[str, Callable[[], "Group"]] = field(default_factory=dict)
    mixed: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """For a dimension along which files were joined, the labels by which they hold other series."""
    is_inner: bool = False
    """Whether it was opened inside a larger store, whose other arrays are not read."""


class Arrays(ArrayDataset):
    """Named arrays in nested groups. With `is_lone`, a single array that is named `LONE_NAME`."""

    def __init__(
        self,
        label: str,
        root: Group,
        identity: Callable[[], str],
        options: ReadOptions,
        *,
        proves_rows: Callable[[], bool],
        is_lone: bool = False,
        close: Callable[[], None] | None = None,
        setup_passes: int = 0,
    ) -> None:
        self._label, self._groups, self._identity = label, {"": root}, identity
        self._sample_dim, self.is_lone, self._close = options.sample_dim, is_lone, close
        self._categories, self._setup_passes = options.categories, setup_passes
        self._proves_rows = proves_rows
        self._exclude, self._na_values = options.exclude, options.na_values

    def select(
        self, features: Sequence[str] | None, target: str | None, *, chunk_bytes: int = CHUNK_BYTES
    ) -> Source:
        chosen, aim, rows = self.choose(features, target)
        declared = self._declared()
        check_categories(declared, [choice.name for choice in chosen], aim.name if aim else None)
        text = [choice.name for choice in chosen if choice.variable.kind == "text" and not self.is_lone]
        source = select(
            chosen,
            aim,
            rows,
            chunk_bytes=chunk_bytes,
            categories={*declared, *text},
            na_values=self._na_values,
            setup_passes=self._setup_passes,
        )
        return replace(source, schema=replace(source.schema, sample_dim=self._sample_dim))

    def select_like(self, schema: Schema, *, chunk_bytes: int = CHUNK_BYTES) -> Source:
        self._sample_dim = self._sample_dim or schema.sample_dim
        chosen = self.choose(self._columns(schema), schema.target)
        check_categories(self._declared(), schema.levels, schema.target, of_model=True)
        return select(
            *chosen,
            chunk_bytes=chunk_bytes,
            like=schema,
            na_values=self._na_values,
            setup_passes=self._setup_passes,
        )

    def with_labels(self, source: Source, by: Sequence[str], sigma: str | None) -> Source:
        from .labelled import with_labels

        rows = self.choose(self._columns(source.schema), source.schema.target)[2]
        own = None if sigma is None else self.find(sigma)
        return with_labels(source, rows, list(map(self.find, by)), own, self._na_values)

    def layout(self, schema: Schema, *, copying: bool = False) -> RowLayout:
        features, target, rows = self.choose(self._columns(schema), schema.target)
        chosen = [choice.variable for choice in (*features, *([target] if target else []))]
        group = self._group(_parent(chosen[-1].name))
        assert group is not None
        if copying:
            check_unused([variable for variable in group.variables.values() if variable not in chosen], rows)
        variables = list(dict.fromkeys([*group.variables.values(), *chosen]))
        return layout_of(variables, rows, group.attrs, copying=copying)

    def group_of(self, name: str) -> Group:
        """Return the group of the array of that name, or for "" the root.

        As in CF, it inherits the coordinates that the array names by a path, and those of the groups above.
        """
        path, array = _parent(name), self._variable(name)
        group = self._group(path) or self._groups[""]
        if array is None:
            return group
        named = (str(array.attrs.get(key, "")) for key in ("coordinates", "grid_mapping"))
        listed = " ".join(named).replace(":", " ").split()
        found = [self._variable(posixpath.normpath(posixpath.join("/", path, one))[1:]) for one in listed]
        while path:
            path = _parent(path)
            above = self.group_of(f"{path}/").variables.values()
            found += (one for one in above if one.is_coordinate or one.kind == "date" or one.stem in listed)
        own = {one.stem: one for one in group.variables.values()}
        for one in found:
            if one and one.sizes.items() <= array.sizes.items():
                own.setdefault(one.stem, replace(one, is_coordinate=True))
        return replace(group, variables={one.name: one for one in own.values()})

    def identity(self) -> str:
        return self._identity()

    def identity_proves_rows(self) -> bool:
        return self._proves_rows()

    def close(self) -> None:
        if self._close:
            self._close()

    def _declared(self) -> list[str]:
        return [self.find(name).name for name in self._categories]

    def _excluded(self) -> list[Choice]:
        return [self.find(name) for name in self._exclude]

    def _columns(self, schema: Schema) -> Sequence[str] | None:
        """A lone array has no name of its own, so it stands for whichever one array the model knows."""
        stands_in = self.is_lone and len(schema.columns) == 1 and schema.target is None
        return None if not schema.columns or (stands_in and "[" not in schema.columns[0]) else schema.columns

    def choose(
        self, features: Sequence[str] | None, target: str | None
    ) -> tuple[list[Choice], Choice | None, dict[str, int]]:
        """The features, the target, and the lengths of the row dimensions."""
        aim = None if target is None else self.find(target)
        if features is None:
            chosen = self.default_features(aim)
        else:
            chosen = [self.find(name) for name in ([features] if isinstance(features, str) else features)]
            _check_distinct(chosen, aim)
            for choice in self._excluded():
                if {choice, Choice(choice.variable)} & {*chosen}:
                    raise InputError(
                        f"--exclude names {choice.name!r}, which is a feature. Leave it out there."
                    )
        variables = [choice.variable for choice in chosen]
        everything = [*variables, *([aim.variable] if aim else [])]
        if any(choice.column is not None for choice in (*chosen, *([aim] if aim else []))):
            # Naming a column says that the array's other axis holds the rows.
            whole = aim.variable if aim else variables[0]
            dims = parse_sample_dim(self._sample_dim, everything) if self._sample_dim else whole.dims[:1]
        else:
            dims = row_dims(variables, aim.variable if aim else None, self._sample_dim)
        return chosen, aim, row_sizes(dims, everything)

    def find(self, name: str) -> Choice:
        """The array of that name, or for "X[3]" a column of one."""
        path = str(name).strip("/")
        if (variable := self._variable(path)) is not None:
            return Choice(variable)
        if self.is_lone and path.isdecimal():
            path = f"{LONE_NAME}[{path}]"
        match = re.fullmatch(r"(.+)\[(\d+)\]", path)
        if match and (variable := self._variable(match[1])) is not None and variable.dims:
            return Choice(variable, int(match[2]))
        if self.is_lone:
            raise NotFoundError(
                f"There is no {name!r} in {self._label}, which is a single array. "
                f"Its columns are {LONE_NAME}[0], {LONE_NAME}[1] and so on. For others, open its group."
            )
        group = self._group(_parent(path)) or self._groups[""]
        known = {other.casefold(): other for other in group.variables}
        close = difflib.get_close_matches(path.casefold(), known, n=1)
        hint = f" Did you mean {known[close[0]]!r}?" if close else ""
        raise NotFoundError(f"There is no array {name!r} in {self._label}.{hint} {self._contents()}")

    def default_features(self, target: Choice | None) -> list[Choice]:
        """The numeric arrays beside the target that have all the row dimensions, less the excluded."""
        excluded = self._excluded()
        in_part = {choice.variable for choice in excluded if choice.column is not None}
        chosen = [
            part
            for choice in self._candidates(target, {one.variable for one in excluded if one.column is None})
            for part in (
                self._columns_of(choice) if choice.column is None and choice.variable in in_part else [choice]
            )
            if part not in excluded and Choice(part.variable) not in excluded
        ]
        for choice in excluded:
            if choice.column is not None:
                self._columns_of(choice)  # raises if there is no such column
        if not chosen:
            beside = "" if target is None else f" with the rows of {target.variable}"
            but = ", but for those of --exclude" if excluded else ""
            raise InputError(
                f"{self._label} has no numeric array{beside} to use as a feature{but}. {self._contents()} "
                "Name the features (--features), or give the path of a group within."
            )
        return chosen

    def _columns_of(self, choice: Choice) -> list[Choice]:
        """Every column of the array that `choice` is, or is a column of."""
        array = choice.variable
        dims = parse_sample_dim(self._sample_dim, [array]) if self._sample_dim else array.dims[:1]
        rows = {dim: array.sizes[dim] for dim in dims}
        Choice(array, choice.column or 0).shape(rows)
        return [Choice(array, column) for column in range(array.view(rows).sample_shape[0])]

    def _candidates(self, target: Choice | None, excluded: Collection[Variable]) -> list[Choice]:
        """The default features but for single excluded columns. Coordinates are none."""
        aim = None if target is None else target.variable
        group = self._group(_parent(aim.name) if aim else "")
        assert group is not None
        usable = [v for v in group.variables.values() if v.dims and v is not aim and v not in excluded]
        found = [v for v in usable if v.grid.dtype != object and v.kind == "number" and not v.is_coordinate]
        found = [v for v in found if not v.holds_flags] or found
        if self.is_lone and aim is None:
            return [Choice(group.variables[LONE_NAME])]
        own: list[Choice] = []
        if aim is not None and target is not None and target.column is not None:
            dims = parse_sample_dim(self._sample_dim, [aim]) if self._sample_dim else aim.dims[:1]
            own = [column for column in self._columns_of(target) if column != target]
        elif found and aim is None and self._sample_dim is None:
            largest = max(found, key=lambda variable: variable.size)
            dims = row_dims([v for v in found if largest.dims[0] in v.dims], None, None)
        elif found:
            dims = row_dims(found, aim, self._sample_dim)
        chosen = own + [Choice(v) for v in (_with_rows(found, aim, dims) if found else [])]
        declared = dict.fromkeys(map(self.find, self._categories))
        return chosen + [one for one in declared if one.column is None and one not in (target, *chosen)]

    def _variable(self, path: str) -> Variable | None:
        if path in self._groups[""].variables:
            return self._groups[""].variables[path]
        group = self._group(_parent(path))
        return None if group is None else group.variables.get(path)

    def _group(self, path: str) -> Group | None:
        if path not in self._groups:
            parent = self._group(_parent(path))
            if parent is None or path not in parent.subgroups:
                return None
            self._groups[path] = parent.subgroups[path]()
        return self._groups[path]

    def _contents(self) -> str:
        names: list[str] = []
        pending = [""]
        while pending and len(names) <= MOST_NAMES_SHOWN:
            group = self._group(pending.pop(0))
            assert group is not None
            names += map(str, group.variables.values())
            pending += group.subgroups
        if not names:
            return "It has no arrays."
        more = ", and more" if len(names) > MOST_NAMES_SHOWN else ""
        return f"Its arrays are: {', '.join(names[:MOST_NAMES_SHOWN])}{more}."


def _parent(path: str) -> str:
    return path.rpartition("/")[0]


def _with_rows(found: Sequence[Variable], target: Variable | None, dims: Sequence[str]) -> list[Variable]:
    """The arrays that have the row dimensions. Without dimension names, only their lengths tell."""
    found = [variable for variable in found if set(dims) <= set(variable.dims)]
    if not found:
        return []
    model = target or max(found, key=lambda variable: variable.size)
    length = model.sizes.get(dims[0], 0)
    others = [v for v in found if not v.has_dim_names and v.sizes[dims[0]] != length]
    for other in others:
        # A length near that of the rows looks like an append that is under way, or that failed.
        if len(others) == len(found) or length / 2 <= other.sizes[dims[0]] <= 2 * length:
            raise lengths_differ(model, other)
    if others:
        warn(
            f"Left out of the features, as their length is not {length:,}: {', '.join(map(str, others))}. "
            "Name the features (--features) to choose for yourself."
        )
    return [variable for variable in found if variable not in others]


def _check_distinct(features: Sequence[Choice], target: Choice | None) -> None:
    if not features:
        raise InputError("The list of features is empty. Name at least one, or leave it out to use all.")
    whole = {choice.variable for choice in features if choice.column is None}
    for choice, count in Counter(features).items():
        if count > 1 or (choice.column is not None and choice.variable in whole):
            raise InputError(f"The feature {choice.name!r} is named more than once. Name it once.")
    if target is not None and (target in features or target.variable in whole):
        raise InputError(f"The target {target.name!r} is also among the features. Remove it from them.")
