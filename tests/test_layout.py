"""Imports point down the layout, and reach JAX through its public interfaces alone."""

import ast
import collections
import graphlib
from pathlib import Path

import esta_jax

PACKAGE = Path(esta_jax.__file__).parent
# From the bottom up.
LAYERS = [
    "files",
    *("xla", "core", "operators", "solvers", "baselines", "inputs", "results", "engine", "storage"),
    *(
        "runners",
        "api",
        "scipy",
        "problems",
        "studies",
        "tables",
        "fitting",
        "surveys",
        "plots",
        "cli",
    ),
]


def imports():
    """`(file, its layer, a dotted name that it imports)`, also from inside functions."""
    for path in PACKAGE.rglob("*.py"):
        file = path.relative_to(PACKAGE)
        layer = file.parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((file, layer, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{file} has a relative import"
                yield from ((file, layer, f"{node.module}.{alias.name}") for alias in node.names)


def test_imports_point_down():
    checked = 0
    for file, layer, name in imports():
        package, _, inside = name.partition(".")
        if package == "esta_jax" and layer not in ("__init__", "__main__", "cli"):
            allowed = [*LAYERS[: LAYERS.index(layer) + 1], "__version__", "_IMPORTED_AT"]
            allowed += ["baselines"] * (file.name == "registry.py")
            assert inside.partition(".")[0] in allowed, f"{file} imports {name}"
            checked += 1
    assert checked > 0


def imported_by(*layers):
    return {name.split(".")[1] for _, layer, name in imports() if layer in layers and "." in name}


def test_no_circle_of_imports():
    def module(file):
        return ".".join(("esta_jax", *file.with_suffix("").parts)).removesuffix(".__init__")

    modules = {module(path.relative_to(PACKAGE)) for path in PACKAGE.rglob("*.py")}
    needs = collections.defaultdict(set)
    for file, layer, name in imports():
        if layer != "__init__":  # It loads its names on first use.
            needs[module(file)].add(name if name in modules else name.rpartition(".")[0])
    assert set(graphlib.TopologicalSorter(needs).static_order()) >= set(needs) > set()


def test_the_machinery_and_the_problems_know_no_solver():
    used = imported_by("engine", "runners", "storage", "results", "problems")
    assert "core" in used and not used & {"solvers", "baselines", "operators"}


def test_the_engine_has_no_thread_file_or_clock():
    impure = {"threading", "concurrent", "time", "os", "pathlib", "signal"}
    assert not [i for i in imports() if i[1] == "engine" and i[2].split(".")[0] in impure]


def test_only_plots_import_matplotlib():
    assert {layer for _, layer, name in imports() if name.startswith("matplotlib")} <= {"plots"}


def test_nothing_private_is_imported_from_jax():
    private = {file.name for file, _, name in imports() if name.startswith("jax") and "._" in name}
    assert private == {"scheduler_fault.py"}  # It serves one past release alone.
