"""Imports point one way."""

import ast
from pathlib import Path

import pytest

import jaxwolfe

PACKAGE = Path(jaxwolfe.__file__).parent
# Each part may import those in the rows above its own.
FLOORS = [
    {"common"},
    {"backend"},
    {"linalg"},
    {"inputs"},
    {"tracing"},
    {"objective"},
    {"searches", "directions", "engine", "derivatives"},
    {"termination"},
    {"loops"},
    {"fitting", "l1"},
    {"api"},
    {"diagnostics"},
]
MAY_IMPORT = {part: set().union(*FLOORS[:i]) for i, floor in enumerate(FLOORS) for part in floor}
MAY_IMPORT["searches"] = {"common", "backend"}
MAY_IMPORT["termination"] -= {"directions", "engine", "derivatives"}
MAY_IMPORT["api"] -= {"termination"}
MAY_IMPORT["diagnostics"] -= {"termination"}


def imports_of(path, package="jaxwolfe"):
    """The dotted name of all that `path` imports from `package`, without the package's own."""
    names = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return [name.split(".")[1:] for name in names if name.startswith(f"{package}.")]


def files_of(part):
    return list(PACKAGE.glob(f"{part}.py")) + list(PACKAGE.glob(f"{part}/**/*.py"))


@pytest.mark.parametrize("part", sorted({path.stem for path in PACKAGE.glob("[a-z]*")} - {"py"}))
def test_a_part_imports_only_what_is_below_it(part):
    found = {name[0] for path in files_of(part) for name in imports_of(path)}
    assert found - {part} <= MAY_IMPORT[part]


def test_termination_knows_no_search_by_name_and_the_loops_none_of_its_tests():
    def modules(importer, part):
        return {
            name[1] for path in files_of(importer) for name in imports_of(path) if name[0] == part
        }

    assert modules("termination", "searches") <= {"conditions", "status"}
    assert modules("loops", "termination") == {"ending", "measured"}
    assert modules("fitting", "termination") == {"ending"}
    plain = imports_of(PACKAGE / "termination" / "ending.py")
    assert not [name for name in plain if name[0] == "termination"]


def test_only_the_backend_reaches_into_jax():
    def uses(path, part):
        return any(part in name for name in imports_of(path, "jax"))

    files = list(PACKAGE.rglob("*.py"))
    assert {path.name for path in files if uses(path, "extend")} == {"jaxprs.py", "transforms.py"}
    assert not any(uses(path, "_src") for path in files)
