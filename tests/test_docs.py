"""Runs the examples in the README, in docs/ and in the docstrings of public calls."""

import doctest
import inspect
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import unbraid
from tests.helpers import ROOT
from unbraid.cli.main import main

BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if re.search("```(console|pycon)", page.read_text())
]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
# What an example needs, by a word that it has.
EXTRAS = {name: name for name in ("torch", "jax", "sympy", "casadi")} | {"plot": "matplotlib"}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Examples write files and leave figures open."""
    monkeypatch.chdir(tmp_path)
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def run_session(text, names, place):
    """Runs a doctest, and returns the names that it leaves."""
    test = doctest.DocTestParser().get_doctest(text, names, place, None, 0)
    for word, extra in EXTRAS.items():
        if any(word in example.source for example in test.examples):
            pytest.importorskip(extra)
    outcome = doctest.DocTestRunner(optionflags=FLAGS).run(test, clear_globs=False)
    assert outcome.attempted, f"{place} has no example"
    assert not outcome.failed
    return test.globs


def run_command(line, capsys):
    """What `$ unbraid ...` prints, or a script of the gallery, which must also draw its picture."""
    _, program, *words = shlex.split(line)
    if program == "unbraid":
        return CliRunner().invoke(main, words).output
    pytest.importorskip("matplotlib")
    if "import casadi" in Path(words[0]).read_text():
        pytest.importorskip("casadi")
    runpy.run_path(words[0])
    assert Path(Path(words[0]).stem + ".png").read_bytes().startswith(b"\x89PNG")
    return capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, capsys):
    shutil.copytree(ROOT / "examples", "examples")
    names = {}
    for language, title, body in BLOCK.findall(page.read_text()):
        filename = title.removeprefix("title=").strip('"')
        if filename:
            Path(filename).write_text(body)
        elif language == "console":
            command, expected = body.split("\n", 1)
            shown = run_command(command, capsys)
            assert doctest.OutputChecker().check_output(expected, shown, FLAGS), shown
        elif language == "pycon":
            names = run_session(body, names, page.name)


def public_calls():
    """Every public function and class, but for errors and warnings."""
    for module in unbraid, unbraid.classical, unbraid.dynamics, unbraid.plot, unbraid.sklearn:
        for name in module.__all__:
            call = getattr(module, name)
            if callable(call) and not (inspect.isclass(call) and issubclass(call, Exception)):
                yield pytest.param(call, id=f"{module.__name__}.{name}")


@pytest.mark.parametrize("call", list(public_calls()))
def test_every_public_call_has_an_example_that_runs(call):
    run_session(call.__doc__, {"np": np, "unbraid": unbraid}, call.__name__)


def test_the_manual_builds_with_no_broken_link(tmp_path):
    pytest.importorskip("mkdocs")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    site = "".join(page.read_text() for page in tmp_path.glob("*/index.html"))
    assert "```" not in site
    assert "savefig" in (tmp_path / "gallery/index.html").read_text()
    # A function that has the name of a module, such as `decouple`, is listed by its own path.
    for listed in public_calls():
        (call,) = listed.values
        assert f'id="{listed.id}"' in site or f'id="{call.__module__}.{call.__name__}"' in site


def test_every_flag_is_in_the_manual():
    manual = (ROOT / "docs/command.md").read_text()
    flags = [flag for c in main.commands.values() for p in c.params for flag in p.opts]
    assert not [flag for flag in flags if flag.startswith("--") and flag not in manual]


def test_the_network_example(tmp_path, monkeypatch, capsys):
    pytest.importorskip("torch")
    arguments = [str(tmp_path / "plot.png"), "--ranks", "2", "--steps", "300"]
    monkeypatch.setattr("sys.argv", ["network.py", *arguments])
    runpy.run_path(str(ROOT / "examples/network.py"), run_name="__main__")
    rows = re.findall(r"([\d.]+)% at (\d+)", capsys.readouterr().out)
    (decoupled, size), (pruned, other_size), _ = (map(float, row) for row in rows)
    assert decoupled < pruned
    assert abs(size - other_size) < 5
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
