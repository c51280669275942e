"""Runs the examples in the README and in docs/."""

import doctest
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import unbraid
from tests.helpers import ROOT
from unbraid.cli.main import main

BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if "```" in page.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    for framework in re.findall(r">>> import (torch|jax|sympy|matplotlib)", page.read_text()):
        pytest.importorskip(framework)
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    names = {}
    for language, title, body in BLOCK.findall(page.read_text()):
        filename = title.removeprefix("title=").strip('"')
        if filename:
            Path(filename).write_text(body)
        elif language == "console":
            command, expected = body.split("\n", 1)
            shown = CliRunner().invoke(main, shlex.split(command)[2:]).output
            assert doctest.OutputChecker().check_output(expected, shown, doctest.ELLIPSIS), shown
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(body, names, page.name, None, 0)
            runner = doctest.DocTestRunner(
                optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
            )
            assert runner.run(test, clear_globs=False).failed == 0
            names = test.globs


def test_the_manual_builds_with_no_broken_link(tmp_path):
    pytest.importorskip("mkdocs")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "```" not in "".join(page.read_text() for page in tmp_path.glob("*/index.html"))


def test_the_references_are_complete():
    api, manual = ((ROOT / f"docs/{name}.md").read_text() for name in ("reference", "command"))
    assert not [name for name in unbraid.__all__ if name not in api]
    flags = [flag for c in main.commands.values() for p in c.params for flag in p.opts]
    assert not [flag for flag in flags if flag.startswith("--") and flag not in manual]


def test_the_picture_in_the_readme(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr("sys.argv", ["picture.py", str(tmp_path / "picture.png")])
    assert runpy.run_path(str(ROOT / "examples/picture.py"))["result"].model.rank == 3
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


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
