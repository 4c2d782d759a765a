"""Imports point one way."""

import ast
from pathlib import Path

import pytest

import jaxwolfe

PACKAGE = Path(jaxwolfe.__file__).parent
BELOW = {"common", "backend", "linalg", "objective"}
INSIDE = BELOW | {"searches", "directions", "engine", "termination", "derivatives"}

MAY_IMPORT = {
    "common": set(),
    "backend": {"common"},
    "linalg": {"common", "backend"},
    "objective": {"common", "backend", "linalg"},
    "searches": {"common", "backend"},
    "directions": BELOW,
    "engine": BELOW,
    "derivatives": BELOW,
    "termination": BELOW | {"searches"},
    "loops": INSIDE,
    "api": INSIDE - {"termination"} | {"loops"},
    "diagnostics": INSIDE - {"termination"} | {"loops", "api"},
}


def imports_of(path):
    """The dotted name of all that `path` imports from the package, without the package's own."""
    names = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return [name.split(".")[1:] for name in names if name.startswith("jaxwolfe")]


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

    assert modules("termination", "searches") <= {"conditions", "machine", "status"}
    assert modules("loops", "termination") == {"review", "verdict"}
