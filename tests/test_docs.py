"""The code in the README and the docs runs against the built wheel, outside the checkout."""

import re
import shlex
import zipfile

import pytest

import jaxopt_swarm as js
from tests.support import ROOT, full, python, slow

PAGES = ["README.md", *sorted(str(page.relative_to(ROOT)) for page in ROOT.glob("docs/**/*.md"))]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    python("-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=ROOT)
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder)
    return folder


@pytest.mark.slow
def test_the_wheel_is_whole(installed, tmp_path):
    assert (installed / "jaxopt_swarm/py.typed").exists()
    assert "jaxopt-swarm = " in next(installed.glob("*/entry_points.txt")).read_text()
    script = "import jaxopt_swarm; print(jaxopt_swarm.__file__)"
    assert str(installed) in python("-c", script, cwd=tmp_path, PYTHONPATH=str(installed)).stdout


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", (ROOT / page).read_text())
    assert [target for target in targets if not ((ROOT / page).parent / target).exists()] == []


@pytest.mark.parametrize("page", [slow(p) if p == "README.md" else full(p) for p in PAGES])
def test_page(page, installed, tmp_path):
    """A block whose first line is a comment that names a file is saved as that file.

    The page's other Python blocks run as one program, and then its `jaxopt-swarm` lines.
    """
    text = (ROOT / page).read_text()
    program, commands = [], []
    for language, block in re.findall(r"```(\w*)\n(.*?)```", text, re.S):
        if file := re.match(r"# (\w+\.\w+)\n", block):
            (tmp_path / file[1]).write_text(block)
        elif language == "python":
            program.append(block)
        elif language == "sh":
            commands += re.findall(r"^jaxopt-swarm (.*)", block.replace("\\\n", ""), re.M)
    if program:
        (tmp_path / "page.py").write_text("\n".join(program))
        python("page.py", cwd=tmp_path, PYTHONPATH=str(installed))
    for command in commands:
        arguments = shlex.split(command, comments=True)
        done = python(
            "-m", "jaxopt_swarm", *arguments, cwd=tmp_path, check=False, PYTHONPATH=str(installed)
        )
        assert done.returncode == (1 if "exits with 1" in command else 0), done.stderr


def test_every_export_is_in_the_manual():
    pages = "".join(
        (ROOT / "docs" / name).read_text() for name in ("interface.md", "algorithms.md")
    )
    assert [name for name in js.__all__ if not re.search(rf"`{name}\b", pages)] == []


def test_every_export_is_in_the_reference():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    listed = {*re.findall(r"::: jaxopt_swarm\.(\w+)", pages), *js.kit.__all__}
    assert [name for name in js.__all__ if name not in listed] == []
