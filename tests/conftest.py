import tomllib
from pathlib import Path

import pytest
from hypothesis import settings

import unbraid

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def known():
    """Small polynomials with their least ranks, by name."""
    table = tomllib.loads((Path(__file__).parent / "data/known.toml").read_text())
    return {name: (unbraid.Polynomial.parse(t["text"]), t["rank"]) for name, t in table.items()}


@pytest.fixture(scope="session")
def cubics(known):
    return known["paper-example-1"][0]
