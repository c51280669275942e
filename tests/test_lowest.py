"""The check of the lowest versions follows pyproject.toml, and names tests that exist."""

import runpy
import tomllib

import pytest

from tests.helpers import ROOT

requirements = runpy.run_path(str(ROOT / ".ci/lowest.py"))["requirements"]


def test_each_lower_bound_becomes_a_pin():
    extras = {"a": ["dask[distributed]>=2024.1,<3000"], "dev": ["pytest>=8", "ruff>=0.8"]}
    project = {"dependencies": ["numpy>=1.26"], "optional-dependencies": extras}
    assert requirements(project) == ["dask[distributed]==2024.1", "numpy==1.26", "pytest>=8"]
    with pytest.raises(ValueError, match="name>=version"):
        requirements(project | {"dependencies": ["numpy"]})


def test_each_package_has_one_lower_bound():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pinned = [line.partition("==")[0] for line in requirements(project) if "==" in line]
    assert len(pinned) == len(set(pinned))
    assert {"numpy", "scipy", "pyarrow"} <= set(pinned)


def test_the_listed_tests_exist():
    lines = (ROOT / ".ci/lowest-tests").read_text().splitlines()
    for line in (line for line in lines if line and not line.startswith("#")):
        path, _, test = line.partition("::")
        assert (ROOT / path).exists(), line
        assert not test or f"def {test.partition('[')[0]}(" in (ROOT / path).read_text(), line
