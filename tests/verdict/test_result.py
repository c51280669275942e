import pickle
from xml.etree import ElementTree

import pytest

from benchmarks import planted
from benchmarks.ranks import dense
from benchmarks.recovery import as_samples
from unbraid import Polynomial, Result, decouple


@pytest.mark.parametrize("family", ["wide", "few-of-many", "frontier-7x3"])
def test_the_summary_fits_a_screen(family):
    result = decouple(as_samples(planted.make(family, 0), 0))
    lines = str(result).splitlines()
    assert len(lines) <= 45
    assert max(map(len, lines)) <= 100
    assert "--full" in lines[-1]
    whole = set(map(str.strip, result.summary(full=True).splitlines()))
    assert set(str(result.model).splitlines()) <= whole


def test_the_summary_shows_the_trade_off():
    result = decouple(dense(4, 1, 3, 0), max_rank=3)
    assert str(result).splitlines()[-3].split() == ["branches", "1", "2", "3"]
    assert f"35 before, {result.model.n_parameters} after" in str(result)


def test_names_stay_text_in_a_notebook(cubics):
    names = {"inputs": ["<script>", "a&b"], "outputs": ["</pre>", '"y"']}
    result = decouple(Polynomial(cubics.exponents, cubics.coefficients, **names), tol=1e-9)
    page = ElementTree.fromstring(result._repr_html_())
    assert page.find(".//script") is None
    assert "x2 = 3 <script> - a&b" in page.find("pre").text
    assert "No smaller model exists" in "".join(page.itertext())


def test_a_pickled_result_keeps_its_verdict(known):
    result = decouple(known["product"][0])
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_a_result_made_by_hand_claims_nothing(cubics):
    found = decouple(cubics)
    parts = ("model", "status", "error", "bounds", "notes")
    result = Result(**{name: getattr(found, name) for name in parts})
    assert (result.lower_bound, result.uniqueness, result.proved) == (0, "unknown", False)
    assert "Status: exact" in str(result)
