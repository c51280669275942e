import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import cube
from unbraid import InputError, Polynomial, read
from unbraid.cli.main import main

V = np.array([[1.0, 2], [-1, 1], [0.5, 3]])
K1, K3 = V @ V.T, np.einsum("ir,jr,kr,lr->ijkl", V, V, V, V)


@given(st.integers(1, 3), st.integers(1, 4), st.lists(st.integers(1, 4), min_size=1, max_size=4))
def test_the_forms_are_summed(n, m, degrees):
    rng = np.random.default_rng(0)
    arrays = [rng.standard_normal((n, *[m] * d)) for d in (0, *degrees)]
    arrays[-1][..., 0] = 0
    u, expected = cube(1, m)[0], np.zeros(n)
    for K in arrays:
        while K.ndim > 1:
            K = K @ u
        expected += K
    np.testing.assert_allclose(Polynomial.from_tensors(*arrays)(u), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ((), "at least one tensor"),
        ((K1, K3[:2]), r"arrays\[1\] has shape \(2, 3, 3, 3\).* \(3, 3, 3, 3\)"),
        ((K3[..., :2],), r"must have shape \(n, m, m, m\)"),
        ((1j * K1,), "complex"),
        ((K1, np.nan * K3), r"arrays\[1\]\[0, 0, 0, 0\] is NaN"),
    ],
)
def test_bad_tensors(arrays, cause):
    with pytest.raises(InputError, match=cause):
        Polynomial.from_tensors(*arrays)


def test_tensors_are_named_in_a_file(tmp_path):
    path = tmp_path / "rom.mat"
    scipy.io.savemat(path, {"M": np.eye(3), "K1": scipy.sparse.csc_array(K1), "K3": K3})
    found = read(path, tensors="K*")
    assert found == read({"a": K1, "b": K3}, tensors="a,b") == Polynomial.from_tensors(K1, K3)
    assert found.notes[-1] == "Not used: M"
    with pytest.raises(InputError, match="give --tensors K1,K3"):
        read(path)
    with pytest.raises(InputError, match="K2"):
        read(path, tensors=["K1", "K2"])
    done = CliRunner().invoke(main, ["decouple", str(path), "--tensors", "K1,K3", "--json"])
    assert [json.loads(done.stdout)[key] for key in ("status", "rank")] == ["exact", 2]
    scipy.io.savemat(path, {"b": K3})
    assert read(path) == Polynomial.from_tensors(K3)


def test_square_arrays_are_not_taken_for_samples():
    with pytest.raises(InputError, match="give --tensors K1,K3"):
        read({"K1": K1, "K3": K3})


@pytest.mark.parametrize("names", ["K1,K2,K3", "K3"])
def test_one_mode_does_not_show_its_degrees(tmp_path, names):
    scipy.io.savemat(tmp_path / "rom.mat", {"K1": 2.0, "K2": 3.0, "K3": 4.0})
    with pytest.raises(InputError, match="does not tell the degree"):
        read(tmp_path / "rom.mat", tensors=names)
