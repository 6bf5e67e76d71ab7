"""The tree keeps its shape: imports point down only, and each folder says what it holds."""

import ast
import functools
import re

import pytest

import jaxopt_swarm as js
from tests.support import ROOT

PACKAGE = ROOT / "jaxopt_swarm"
FILES = sorted(PACKAGE.rglob("*.py"))

# A folder's rooms from the bottom up. Those in one string do not import each other.
FLOORS = {
    "": [
        "base",
        "backend",
        "core",
        "kit problems",
        "algorithms",
        "drivers",
        "testing studies",
        "cli",
    ],
    "core": ["fingerprint", "problem", "task", "search"],
    "algorithms": ["operators", "physics swarms evolution sampling"],
    "drivers": ["saving local", "run ask_tell", "gradients least_squares minimize scipy_de"],
    "studies": ["storage", "running", "analysis", "audits"],
}
# A problem wraps its host functions, which in turn read its bounds.
UNORDERED = {"core": {"host"}}


@functools.cache
def parsed(path):
    return ast.parse(path.read_text())


def imported(path):
    for node in ast.walk(parsed(path)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("folder", FLOORS)
def test_imports_point_down_only(folder):
    floors = {room: floor for floor, rooms in enumerate(FLOORS[folder]) for room in rooms.split()}
    rooms = {path.parent.name for path in (PACKAGE / folder).glob("*/__init__.py")}
    assert rooms == floors.keys() | UNORDERED.get(folder, set())
    prefix = ".".join(filter(None, ["jaxopt_swarm", folder, ""])) + "."
    wrong = []
    for room, floor in floors.items():
        for path in (PACKAGE / folder / room).rglob("*.py"):
            for name in imported(path):
                other = name.removeprefix(prefix).partition(".")[0]
                if name.startswith(prefix) and other != room and floors.get(other, -1) >= floor:
                    wrong.append(f"{path}: {name}")
    assert wrong == []


def test_nothing_imports_from_the_top():
    pattern = re.compile(r"^\s*(from jaxopt_swarm import|import jaxopt_swarm\b(?!\.))", re.M)
    assert [p for p in FILES if p.parent != PACKAGE and pattern.search(p.read_text())] == []


def test_every_file_and_folder_says_what_it_holds():
    assert [path for path in FILES if not ast.get_docstring(parsed(path))] == []
    assert {path.parent / "__init__.py" for path in FILES} <= set(FILES)


def test_nobody_reaches_into_a_problem():
    pattern = re.compile(r"\b(problem|task|inner|p)\._(?!_)")
    outside = [path for path in FILES if path.parent != PACKAGE / "core/problem"]
    assert [path for path in outside if pattern.search(path.read_text())] == []


def test_only_the_backend_talks_to_the_compiler():
    pattern = re.compile(r"xla_|optimization_barrier|platform_dependent|jax\.interpreters")
    outside = [path for path in FILES if PACKAGE / "backend" not in path.parents]
    assert [path for path in outside if pattern.search(path.read_text())] == []


def test_private_names_of_jax_stand_in_one_file():
    users = [path.name for path in FILES if re.search(r"\bjax(lib)?\._[a-z]", path.read_text())]
    assert users == ["compat.py"]


def test_no_two_classes_share_a_name():
    names = [n.name for p in FILES for n in parsed(p).body if isinstance(n, ast.ClassDef)]
    assert {name for name in names if names.count(name) > 1} == set()


def test_a_built_in_algorithm_needs_only_the_kit_and_its_neighbours():
    allowed = {f"jaxopt_swarm.kit.{name}" for name in js.kit.__all__}
    files = [*PACKAGE.glob("algorithms/*/*.py"), PACKAGE / "algorithms/polished.py"]
    assert [
        f"{path}: {name}"
        for path in files
        for name in imported(path)
        if path.parent.name != "operators"
        and name.startswith("jaxopt_swarm")
        and not (name in allowed or name.startswith("jaxopt_swarm.algorithms."))
    ] == []
