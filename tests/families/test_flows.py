import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import inclusive_vi as ivi
from inclusive_vi.families import CouplingFlow, MaskedAutoregressiveFlow, NeuralAutoregressiveFlow, SplineFlow
from inclusive_vi.families.density import Density
from inclusive_vi.families.flow_layers import FlowDensity, FlowLayers
from inclusive_vi.families.sigmoidal import SigmoidalTransform
from inclusive_vi.modelling.target import Target
from inclusive_vi.models import Gaussian, Schema
from inclusive_vi.objectives import CHIVI
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.randomness import Noise, seeded
from inclusive_vi.training.update import Update

FLOWS = [CouplingFlow, MaskedAutoregressiveFlow, SplineFlow, NeuralAutoregressiveFlow]
every_flow = pytest.mark.parametrize("flow", FLOWS)


def build(flow, size, disturbance=0.1):
    with seeded("flow"):
        parts = Approximation(Target(Gaussian([0.0] * size), Schema()), flow, CHIVI(draws=8), torch.float64)
    disturb(parts.family, disturbance)
    return parts


@torch.no_grad()
def disturb(module, amount):
    source = Noise("disturbance")
    for parameter in module.parameters():
        parameter += amount * source.normal(parameter.shape)


@every_flow
@pytest.mark.parametrize("size", [1, 3])
def test_a_flow_starts_as_the_identity(flow, size):
    noise = 4 * Noise("white").normal((50, size))
    points, log_determinant = build(flow(), size, disturbance=0.0).family().push(noise)
    torch.testing.assert_close(points, noise)
    torch.testing.assert_close(log_determinant, torch.zeros_like(log_determinant))


@every_flow
@pytest.mark.parametrize("size", [1, 2, 11])
def test_both_directions_agree_with_the_jacobian(flow, size):
    q = build(flow(), size).family()
    noise = Noise("white").normal((3, size)) * torch.tensor([[1.0], [3.0], [12.0]])  # beyond a spline's box
    points, log_determinant = q.push(noise)
    jacobian = torch.autograd.functional.jacobian(lambda white: q.push(white)[0].sum(0), noise)
    torch.testing.assert_close(log_determinant, jacobian.movedim(1, 0).slogdet().logabsdet)
    torch.testing.assert_close(q.pull(points), (noise, log_determinant))


@every_flow
@pytest.mark.parametrize("method", ["sample", "log_prob"])
def test_gradients_of_both_directions_match_differences(flow, method):
    family, given = build(flow(), 2).family, Noise("white").normal((5, 2))
    slopes = torch.autograd.grad(getattr(family(), method)(given).sum(), list(family.parameters()))
    source = Noise("disturbance")
    along = sum((slope * source.normal(slope.shape)).sum() for slope in slopes)
    values = []
    for amount in (1e-6, -2e-6):
        disturb(family, amount)
        values.append(getattr(family(), method)(given).sum())
    torch.testing.assert_close(along, (values[0] - values[1]) / 2e-6, rtol=1e-4, atol=1e-5)


def test_the_short_path_density_is_the_general_one():
    family, results = build(SplineFlow(), 2).family, []
    for path_log_prob in (FlowDensity.path_log_prob, Density.path_log_prob):
        q = family()
        value = path_log_prob(q, q.sample(Noise("white").normal((5, 2)))).sum()
        results.append((value, torch.autograd.grad(value, list(family.parameters()))))
    torch.testing.assert_close(*results)


def test_a_steep_monotone_network_is_inverted_far_from_the_origin():
    source = Noise("network")
    transform = SigmoidalTransform(*source.normal((3, 2000, 4)))
    x = source.normal((2000,)) * torch.logspace(-1, 3, 2000, dtype=torch.float64)
    torch.testing.assert_close(transform.inv(transform(x)), x, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", ["affine", "inverse_affine", "spline", "neural"])
@pytest.mark.parametrize("size", [1, 3])
def test_each_row_follows_its_own_context(kind, size):
    with seeded("flow"):
        layers = FlowLayers(kind, size, context=2).double()
    disturb(layers, 0.1)
    context, noise = Noise("context").normal((4, 2)), Noise("white").normal((5, 1, size)).expand(5, 4, size)
    points, log_q = FlowDensity(layers.maps(context)).draw(noise)
    assert not points[:, 0].allclose(points[:, 1])
    torch.testing.assert_close(FlowDensity(layers.maps(context[2])).log_prob(points[:, 2]), log_q[:, 2])


@every_flow
def test_an_update_traces_to_a_graph_that_holds_for_other_inputs(flow):
    parts = build(flow(layers=1, hidden=[4]), 2)
    update, buffers = Update(parts), dict(parts.named_buffers())

    def gradient(parameters, buffers, draws):
        return update.gradient("forward", {"parameters": parameters}, buffers, {}, {}, {"draws": draws})[0]

    parameters, (first, second) = update.initial_carry(0.1)["parameters"], Noise("white").normal((2, 8, 2))
    graph = make_fx(gradient)(parameters, buffers, first)
    torch.testing.assert_close(
        graph(2 * parameters, buffers, second), gradient(2 * parameters, buffers, second)
    )


@every_flow
@pytest.mark.filterwarnings("ignore:Training used all")
def test_a_narrow_target_far_from_the_origin_is_fitted_and_stored(flow, tmp_path):
    posterior = ivi.fit(Gaussian([50.0], [[1e-4]]), family=flow(), max_steps=20, compile=False)
    posterior.save(tmp_path / "flow.pt")
    draws = posterior.sample(4000, correct=False, seed=0)["z"]
    assert float(draws.mean()) == pytest.approx(50.0, abs=1e-3)
    assert float(draws.std()) == pytest.approx(0.01, rel=0.06)
    assert ivi.load(tmp_path / "flow.pt").sample(4000, correct=False, seed=0)["z"].equal(draws)


@pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")
def test_a_flow_follows_a_banana_where_a_gaussian_cannot():
    def banana(z):
        first, second = z["z"]
        return -0.5 * first**2 - 2 * (second - first**2) ** 2

    options = {"latents": {"z": ivi.Latent((2,))}, "correction": "imh", "max_steps": 300, "compile": False}
    assert ivi.fit(banana, family="MaskedAutoregressiveFlow", **options).diagnostics().acceptance > 0.8
    assert ivi.fit(banana, family="FullRankGaussian", **options).diagnostics().acceptance < 0.5


@pytest.mark.parametrize(
    "options", [{"layers": 0}, {"hidden": []}, {"hidden": 8}, {"hidden": [8, 0]}, {"passes": 1}, {"bins": 1}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(ivi.InclusiveVIError, match=next(iter(options))):
        SplineFlow(**options)
