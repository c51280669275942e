"""Objects that earlier releases pickled, rebuilt here from the state that those releases stored."""

import pickle

import numpy as np
import pytest

import unbraid
from tests.helpers import cube
from unbraid import Model, NamedBranch, PolynomialBranch, ScaledModel, SplineBranch


def test_samples_with_the_former_names_of_their_fields():
    samples = unbraid.sample(lambda u: u[..., 0] * u[..., 1], bounds=([0, 0], [1, 1]))
    former = {"n_probes": "_probes", "input_bounds": "_box", "rounding_error": "_rounding"}
    opened = object.__new__(unbraid.Samples)
    opened.__setstate__({former.get(key, key): x for key, x in samples.__getstate__().items()})
    assert samples.n_probes
    assert opened == samples


def test_a_torch_module_without_a_program():
    torch = pytest.importorskip("torch")

    def module_with(kind=torch.nn.Module, **attributes):
        torch.nn.Module.__init__(module := object.__new__(kind))
        for name, value in attributes.items():
            is_array = isinstance(value, np.ndarray)
            setattr(module, name, torch.nn.Parameter(torch.tensor(value)) if is_array else value)
        return module

    numbers, V, W = np.array([1.0, 0.5, 0.25, -1]), cube(2, 3), cube(1, 3)
    parts = [
        module_with(coefficients=numbers, origin=0.5, high=None),
        module_with(coefficients=numbers, origin=-1, high=2),
        module_with(coefficients=numbers, form="sin", exponent=None),
    ]
    former = module_with(
        type(unbraid.to_torch(Model([[1]], [[1]], [[0, 1]]))),
        V=V,
        W=W,
        offset=np.ones(1),
        linear=None,
        scales={"y": "log"},
        inputs=("a", "b"),
        outputs=("y",),
        branches=torch.nn.ModuleList(parts),
    )
    former.V.requires_grad_(False)
    branches = [
        PolynomialBranch(numbers, centre=0.5),
        SplineBranch(numbers, low=-1, high=2),
        NamedBranch("sin", numbers),
    ]
    function = Model(V, W, branches, offset=[1], inputs=["a", "b"], outputs=["y"])
    model, opened = ScaledModel(function, {"y": "log"}), pickle.loads(pickle.dumps(former))
    assert opened.to_model() == model
    assert (opened.V.requires_grad, opened.W.requires_grad) == (False, True)
    np.testing.assert_allclose(opened(torch.tensor(cube(5, 2))).detach(), model(cube(5, 2)))


def test_a_torch_module_with_its_coefficients_end_to_end():
    torch = pytest.importorskip("torch")
    model = Model(cube(2, 2), cube(1, 2), [SplineBranch([1, 0, 2, 5], low=-1, high=2), [0, 1, 3]])
    former = unbraid.to_torch(model)
    joined = torch.cat([*former.branches.parameters()]).detach()
    former.curves.coefficients = torch.nn.Parameter(joined, requires_grad=False)
    del former.branches
    opened = pickle.loads(pickle.dumps(former))
    assert opened.to_model() == model
    assert [p.requires_grad for p in opened.branches.parameters()] == [False, False]
