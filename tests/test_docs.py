"""Runs the examples in the README and in docs/."""

import doctest
import re
import shlex
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from tests.helpers import ROOT
from unbraid.cli.main import main

BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if "```" in page.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    names = {}
    for language, filename, body in BLOCK.findall(page.read_text()):
        if filename:
            Path(filename).write_text(body)
        elif language == "console":
            command, expected = body.split("\n", 1)
            shown = CliRunner().invoke(main, shlex.split(command)[2:]).output
            assert doctest.OutputChecker().check_output(expected, shown, doctest.ELLIPSIS), shown
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(body, names, page.name, None, 0)
            runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
            assert runner.run(test, clear_globs=False).failed == 0
            names = test.globs
