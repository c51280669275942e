"""Prints a pin to the lowest version that pyproject.toml allows, for each package a user may have.

Run it with the lowest Python that we allow, since old releases have no wheels for later ones.
"""

import re
import sys
import tomllib
from pathlib import Path
from typing import Any

# `dev` is for us alone, and PyTorch 2.0 comes only with gigabytes of CUDA.
LEFT_OUT = ("dev", "torch")
# Of `dev`, what the tests need to run and to make their inputs. Any version that fits will do.
TOOLS = ("pytest", "hypothesis", "pandas", "xlsxwriter", "onnxruntime")


def requirements(project: dict[str, Any]) -> list[str]:
    extras = project["optional-dependencies"]
    ours = [line for extra, lines in extras.items() if extra not in LEFT_OUT for line in lines]
    tools = [line for line in extras["dev"] if line.partition(">=")[0] in TOOLS]
    return [*sorted({pinned(line) for line in project["dependencies"] + ours}), *tools]


def pinned(requirement: str) -> str:
    bounded = re.fullmatch(r"([\w.\[\],-]+)>=([\d.]+)(?:,<[\d.]+)?", requirement)
    if bounded is None:
        raise ValueError(f"write {requirement!r} in pyproject.toml as name>=version")
    return f"{bounded[1]}=={bounded[2]}"


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())[
        "project"
    ]
    oldest = project["requires-python"].removeprefix(">=")
    if oldest != f"{sys.version_info.major}.{sys.version_info.minor}":
        sys.exit(f"The lowest versions need Python {oldest}: run make PYTHON=python{oldest} lowest")
    print(*requirements(project), sep="\n")
