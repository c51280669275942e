import numpy as np

from tests.helpers import cube
from unbraid import Samples, decouple, simplify
from unbraid.model import grids, symmetries
from unbraid.model.forms import FORMS, Form


def test_a_new_form_is_one_entry_in_the_table(monkeypatch):
    lorentzian = Form(
        lambda m, z, p: 1 / (1 + z * z),
        lambda m, z, p: -2 * z / m.pow(1 + z * z, 2),
        lambda m, z, p: (6 * z * z - 2) / m.pow(1 + z * z, 3),
        "(1 + $base^2)^(-1)",
        "(1 + {$base}^{2})^{-1}",
        "a Lorentzian",
        grids.transition_grid,
        symmetries.normalise_even,
    )
    monkeypatch.setitem(FORMS, "lorentzian", lorentzian)
    x = cube(200, 1)
    y = 2 / (1 + (1 - 3 * x) ** 2) + 0.01 * np.random.default_rng(1).standard_normal(x.shape)
    result = simplify(decouple(Samples(x, y)))
    assert result.model.branches[0].formula() == "2 (1 + (3 x - 1)^2)^(-1)"
    assert "g1 is consistent with a Lorentzian." in result.notes
