"""Imports point one way, and only at JAX's public names."""

import ast
import graphlib
import pathlib

import jfddfd
from jfddfd._solvers.portfolio.search import Search
from jfddfd._solvers.protocol import Solver

PACKAGE = pathlib.Path(jfddfd.__file__).parent
LAYERS = [
    "_jaxprs",
    "_checks",
    "_compile",
    "_meshes",
    "_space",
    "_directions",
    "_objective",
    "_solvers",
    "states",
    "_stored",
    "_optax",
    "_run",
    "_fit",
]
LAYERS += ["problems", "paper", "plot", "_adapters", "__init__", "__main__"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_each_layer_imports_only_those_before_it():
    for path in PACKAGE.rglob("*.py"):
        own = LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for name in imports(path):
            assert "._src" not in name, path
            if name.startswith("jfddfd."):
                assert LAYERS.index(name.split(".")[1]) <= own, f"{path} imports {name}"


def test_no_modules_import_each_other():
    modules = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    needs = {
        module: {each for name in imports(path) for each in (name, name.rpartition(".")[0]) if each in modules}
        for module, path in modules.items()
    }
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) == len(modules)


def test_the_tests_mirror_the_folders():
    # A folder named optax would hide the library.
    folders = {path.parent.name.lstrip("_").replace("optax", "doors") for path in PACKAGE.glob("*/__init__.py")}
    assert {path.parent.name for path in pathlib.Path(__file__).parent.glob("*/test_*.py")} == folders | {"hard"}


def test_the_driver_knows_no_solver_and_reads_no_solvers_state():
    def with_subclasses(cls):
        return [cls, *(each for sub in cls.__subclasses__() for each in with_subclasses(sub))]

    homes = {cls.__module__ for cls in [*with_subclasses(Solver)[1:], *with_subclasses(Search)]}
    assert {"jfddfd._solvers.paper", "jfddfd._solvers.noise", "jfddfd._solvers.portfolio.portfolio"} <= homes
    for path in (PACKAGE / "_run").rglob("*.py"):
        assert not [name for name in imports(path) if name.startswith((*homes, "jfddfd._solvers.portfolio"))], path
        assert "memory" not in [getattr(node, "attr", None) for node in ast.walk(ast.parse(path.read_text()))], path


def test_no_solver_imports_the_objective():
    for path in (PACKAGE / "_solvers").rglob("*.py"):
        assert not [name for name in imports(path) if name.startswith("jfddfd._objective")], path
