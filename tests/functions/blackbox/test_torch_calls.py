"""PyTorch modules and functions, against the user's own call."""

import functools
import pickle
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from unbraid import InputError, RepeatabilityWarning, SamplingError, sample
from unbraid.functions.blackbox import torch_calls

torch = pytest.importorskip("torch")
prune = pytest.importorskip("torch.nn.utils.prune")
nn, BOX = torch.nn, (-np.ones(3), np.ones(3))

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning"),
    pytest.mark.filterwarnings("ignore:.*weight_norm.*:FutureWarning"),
]


def network(*middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 4), *middle, nn.Tanh(), nn.Linear(4, 2))


class Custom(nn.Module):
    def __init__(self, forward, *middle, **attributes):
        super().__init__()
        self.net, self.rule = network(*middle), forward
        vars(self).update(attributes)

    def forward(self, x):
        return self.rule(self, x)


def altered(change):
    net = network()
    change(net[0])
    return net


def state(module):
    """All that sampling must leave as it is."""
    tensors = {name: (t.dtype, t.tolist()) for name, t in module.state_dict().items()}
    modes = [getattr(part, "training", None) for part in module.modules()]
    gradients = [(p.requires_grad, p.grad) for p in module.parameters()]
    weights = [id(vars(part).get("weight")) for part in module.modules()]
    return tensors, modes, gradients, weights, torch.get_rng_state().tolist()


def random_features(x):
    generator = torch.Generator().manual_seed(0)
    return x @ torch.rand(3, 3, generator=generator, dtype=x.dtype)


# Each module, and whether it can run in double precision.
MODULES = {
    "script": (lambda: torch.jit.script(network(nn.Dropout())), True),
    "trace": (lambda: torch.jit.trace(network(), torch.ones(2, 3)), True),
    "frozen": (lambda: torch.jit.freeze(torch.jit.script(network().eval())), False),
    "pruned": (lambda: altered(lambda layer: prune.l1_unstructured(layer, "weight", 0.3)), True),
    "weight norm": (lambda: altered(nn.utils.weight_norm), True),
    "new weight norm": (lambda: altered(nn.utils.parametrizations.weight_norm), True),
    "spectral norm": (lambda: altered(nn.utils.spectral_norm), True),
    "new spectral norm": (lambda: altered(nn.utils.parametrizations.spectral_norm), True),
    "batch norm": (lambda: network(nn.BatchNorm1d(4)), True),
    "in place": (lambda: Custom(lambda s, x: s.net(x.mul_(2))), True),
    "attribute": (lambda: Custom(lambda s, x: s.net(x @ s.B[0]), B=[torch.eye(3) / 3]), True),
    "cast": (lambda: Custom(lambda s, x: s.net(x.float())), False),
    "random": (lambda: Custom(lambda s, x: s.net(random_features(x))), False),
    "lock": (lambda: Custom(lambda s, x: s.net(x), lock=threading.Lock()), False),
}


@pytest.mark.parametrize("name", MODULES)
def test_a_module_gives_its_own_values_and_jacobians(name):
    make, double = MODULES[name]
    before = state(module := make())
    samples = sample(module, BOX, count=8)
    differenced = sample(module, BOX, count=8, jacobian="differences")
    assert state(module) == before
    if name != "frozen":
        module.eval()
    X = torch.tensor(samples.points, dtype=torch.float32)
    J = torch.autograd.functional.jacobian(lambda x: module(x.clone()).sum(dim=0), X)
    J, Y = J.transpose(0, 1), module(X).detach()
    # A spectral norm that has had no power iteration gives large values.
    scale = max(float(J.abs().max()), 1)
    np.testing.assert_allclose(samples.values, Y, atol=1e-6 * scale)
    np.testing.assert_allclose(samples.jacobians, J, atol=1e-5 * scale)
    np.testing.assert_allclose(
        differenced.jacobians, samples.jacobians, atol=(1e-7 if double else 1e-4) * scale
    )
    assert bool(samples.notes) is not double


def test_compiled_modules_show_their_number_of_inputs():
    for name in ("script", "trace"):
        assert sample(MODULES[name][0](), (-1, 1), count=4).points.shape == (4, 3)


def test_a_function_that_doubles_would_change():
    samples = sample(random_features, BOX, count=8)
    B = random_features(torch.eye(3)).numpy()
    np.testing.assert_allclose(samples.values, samples.points @ B, atol=3e-7)


def test_single_precision_behind_doubles_gets_a_longer_step():
    net = network()
    samples = sample(lambda x: net(x.float()).double(), BOX, count=8, jacobian="differences")
    np.testing.assert_allclose(samples.jacobians, sample(net, BOX, count=8).jacobians, atol=1e-4)


WRAPPERS = {
    "lambda": lambda net: lambda x: net(x),
    "method": lambda net: net.forward,
    "partial": lambda net: functools.partial(lambda m, x: m(x), net),
    "holder": lambda net: (lambda s: lambda x: s.nets["a"](x))(SimpleNamespace(nets={"a": net})),
    "out of sight": lambda net: (lambda get: lambda x: get(0)(x))([net].__getitem__),
    "arrays": lambda net: lambda U: net(torch.from_numpy(U).float()).detach().numpy(),
    "module": lambda net: Custom(lambda _, x: net(x)),
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_training_mode_is_named_and_the_module_is_left_alone(name):
    net = network(nn.Dropout(0.2))
    function, before = WRAPPERS[name](net), state(net)
    with pytest.warns(RepeatabilityWarning, match=r"training mode \(Dropout\)"):
        sample(function, BOX, count=8)
    assert state(net) == before

    net = network(nn.BatchNorm1d(4))
    function, before = WRAPPERS[name](net), state(net)
    with pytest.raises(SamplingError, match=r"training mode \(BatchNorm1d\)"):
        sample(function, BOX, count=8)
    with pytest.warns(RepeatabilityWarning, match=r"another batch.*\(BatchNorm1d\)"):
        sample(function, BOX, count=8, vectorised=True)
    assert state(net) == before

    net.eval()
    samples = sample(function, BOX, count=8)
    np.testing.assert_allclose(samples.values, sample(net, BOX, count=8).values, atol=1e-6)


@pytest.mark.parametrize("name", ["pruned", "weight norm"])
def test_recomputed_weights_are_put_back(name):
    before = state(net := MODULES[name][0]())
    sample(lambda x: net(x), BOX, count=8)
    assert state(net) == before


def test_a_lazy_module_is_not_given_weights():
    net = network(nn.LazyBatchNorm1d())
    with pytest.raises(InputError, match="no weights yet"):
        sample(net, BOX, count=8)
    assert net[1].has_uninitialized_params()


def test_a_script_can_go_to_a_worker():
    script = MODULES["script"][0]().eval()
    version = pickle.loads(pickle.dumps(torch_calls.versions(script, script, [])[0]))
    assert version.values(np.ones(3)).tolist() == script(torch.ones(3)).tolist()


def test_a_spectral_norm_that_drifts_in_training_mode():
    before = state(net := MODULES["spectral norm"][0]())
    with pytest.warns(RepeatabilityWarning, match="Linear with SpectralNorm"):
        sample(lambda x: net(x), BOX, count=8)
    assert state(net) == before


def test_dropout_without_a_module():
    torch.manual_seed(0)
    with pytest.warns(RepeatabilityWarning, match="random numbers"):
        samples = sample(lambda x: nn.functional.dropout(x, 0.2), BOX, count=16)
    assert "double precision" not in " ".join(samples.notes)


def test_a_module_that_was_traced_in_training_mode():
    traced = torch.jit.trace(network(nn.Dropout()), torch.ones(2, 3), check_trace=False)
    with pytest.warns(RepeatabilityWarning, match="traced in training mode"):
        sample(traced, BOX, count=8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_error_is_the_functions_own(dtype):
    net = network(nn.BatchNorm1d(4)).to(dtype)
    with pytest.raises(SamplingError, match="shapes cannot be multiplied"):
        sample(lambda x: net(x), ([0, 0], [1, 1]), count=8)
