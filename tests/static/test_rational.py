import numpy as np
import pytest

import unbraid


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "text",
    [
        "f = x^3 + y^3 + z; g = x^2",
        "f = z^2; g = 3*z^3 + 2*(x+y)^3 + w",
        "f = 2*z; g = 3*x^3 + 3*y^2 + 2*(x+y)^2; h = 3*(x+y)",
        "f = 2*(x+2*z) + 2*x^2; g = 2*z^3 + 2*(x+2*z) + 2*(y-z)^3",
    ],
)
def test_a_free_direction_is_not_written_as_a_long_fraction(text, seed):
    result = unbraid.decouple(unbraid.Polynomial.parse(text), seed=seed)
    assert result.proved
    assert max(np.abs(result.model.V).max(), np.abs(result.model.W).max()) <= 12
