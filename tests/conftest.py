import os
import signal
import tomllib
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import unbraid
from unbraid.search import budget

os.environ["MPLBACKEND"] = "agg"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# The matrices are small, and on a busy machine BLAS threads only wait for each other.
threadpool_limits(1)
# A shell starts background jobs with SIGINT ignored, and the tests of Ctrl-C need it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def known():
    """Small polynomials with their least ranks, by name."""
    table = tomllib.loads((Path(__file__).parent / "data/known.toml").read_text())
    return {name: (unbraid.Polynomial.parse(t["text"]), t["rank"]) for name, t in table.items()}


@pytest.fixture(scope="session")
def cubics(known):
    return known["paper-example-1"][0]


@pytest.fixture
def limit_work(monkeypatch):
    """Shortens searches to a share of their work, for tests of what holds however long they run."""
    return lambda share: monkeypatch.setattr(budget, "WORK_LIMIT", share * budget.WORK_LIMIT)
