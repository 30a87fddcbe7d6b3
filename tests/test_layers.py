"""The rules of the layout that docs/design.md describes, checked on the source."""

import ast
import graphlib
from importlib.util import resolve_name
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "itrim_dask"
# From the bottom up. A layer may import from those before it.
LAYERS = [
    *("_version", "errors", "_warning", "_progress", "_internals", "_credentials", "_text"),
    *(
        "_kernels",
        "_losses",
        "_dask",
        "_stores",
        "_sources",
        "_engine",
        "_noise",
        "_checks",
        "_estimators",
        "_series",
    ),
    *("_cleaning", "_report", "datasets", "xarray", "_cli", "__main__"),
]
PATHS = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
TREES = {module: ast.parse(path.read_text(encoding="utf-8")) for module, path in PATHS.items()}


def imports_of(module):
    """Those inside functions and for type checking count too."""
    package = module if PATHS[module].name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (
                f"{base}.{each.name}" if f"{base}.{each.name}" in PATHS else base for each in node.names
            )


IMPORTS = {module: set(imports_of(module)) & PATHS.keys() - {module} for module in PATHS}
EDGES = [(module, other) for module, others in IMPORTS.items() for other in sorted(others)]


def height(module):
    """The package's own `__init__` is above everything."""
    return LAYERS.index(module.split(".")[1]) if "." in module else len(LAYERS)


def test_imports_point_down():
    assert len(EDGES) > 500
    assert [(module, other) for module, other in EDGES if height(other) > height(module)] == []


def test_imports_form_no_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(PATHS)


def test_the_readers_of_arrays_and_of_tables_do_not_import_each_other():
    sides = {("_sources", "arrays"), ("_sources", "tables")}
    assert [edge for edge in EDGES if {tuple(name.split(".")[1:3]) for name in edge} == sides] == []


def test_the_engine_knows_no_particular_loss():
    used = {other for module, other in EDGES if "._engine" in module and "._losses" in other}
    assert used == {"itrim_dask._losses.base", "itrim_dask._losses.batch"}


def test_no_object_of_the_engine_sets_the_fields_of_another():
    assignments = [
        f"{module}:{node.lineno}"
        for module, tree in TREES.items()
        if "._engine" in module or "._losses" in module
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if ast.unparse(node.value) != "self"
    ]
    assert assignments == []
