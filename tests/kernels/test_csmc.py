from unittest import mock

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal, Normal

import inclusive_vi as ivi
from benchmarks.tools.exact_filters import Linear
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.families.laplace_paths import laplace
from inclusive_vi.families.twist import Twist
from inclusive_vi.kernels import CIS, CSMC, smc
from inclusive_vi.modelling.recursion.loop import Loop
from inclusive_vi.objectives import MSC
from inclusive_vi.randomness import Noise
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.options import FitOptions

NAN, CHAINS = float("nan"), 20_000
SCALAR = Linear.stationary(0.8, 0.9, 0.6)
VECTOR = Linear(
    first=np.array([[1.5, 0.4], [0.4, 1.0]]),
    moves=np.array([[0.7, 0.4], [-0.3, 0.6]]),
    shocks=np.array([[0.8, -0.3], [-0.3, 0.5]]),
    shows=np.array([[1.0, 0.5], [0.0, 1.0]]),
    noise=np.diag([0.4, 0.7]),
)


class Scalar(ivi.models.StateSpaceModel):
    def initial(self, theta):
        return Normal(0.0, 1.5)

    def transition(self, theta, state):
        return Normal(0.8 * state, 0.9)

    def emission(self, theta, state):
        return Normal(state, 0.6)


class Vector(ivi.models.StateSpaceModel):
    state_shape = (2,)

    def initial(self, theta):
        return MultivariateNormal(torch.zeros(2).double(), torch.tensor(VECTOR.first))

    def transition(self, theta, state):
        return MultivariateNormal(state @ torch.tensor(VECTOR.moves).T, torch.tensor(VECTOR.shocks))

    def emission(self, theta, state):
        return Normal(state @ torch.tensor(VECTOR.shows).T, torch.tensor(VECTOR.noise).diag().sqrt())


class Restless(Scalar):
    """Both the mean and the scale of its transition are curved."""

    def transition(self, theta, state):
        return Normal(1.5 * state.tanh(), 0.5 + state.sigmoid())


CASES = {
    "scalar": (Scalar, SCALAR, np.array([[1.5], [-1.0], [NAN], [2.0], [0.5]])),
    "vector": (Vector, VECTOR, np.array([[1.5, 0.2], [NAN, -1.0], [NAN, NAN], [2.0, 1.0]])),
}


def poorly_twisted(model, y):
    dataset = as_dataset({"y": (y if model.state_shape else y[:, 0])[None]})
    parts = assemble(model(), dataset, None, MSC(CSMC(particles=3, chains=CHAINS)), FitOptions())
    noise = Noise("twists")
    parts.family.pull.data = 0.6 * noise.normal(parts.family.pull.shape)
    parts.family.stiffness.data = 0.7 * noise.normal(parts.family.stiffness.shape)
    return parts, dataset.train.take()


@torch.no_grad()
def errors_after_five_sweeps(case):
    """Of the means and of all second moments, in standard errors, from exact draws."""
    model, oracle, y = CASES[case]
    parts, batch = poorly_twisted(model, y)
    noise, (mean, covariance) = Noise("sweeps"), oracle.moments(y)
    start = oracle.smoother(y, noise.normal((CHAINS, len(y), len(oracle.first))).numpy())
    state = {"position": torch.tensor(start).reshape(CHAINS, 1, -1), "log_density": torch.zeros(CHAINS, 1)}
    shapes = parts.objective.noise_shapes(parts.target, parts.family, 1)
    for _ in range(5):
        state = parts(
            "forward", state, batch, {name: noise.normal(shape) for name, shape in shapes.items()}
        ).state
    points = state["position"][:, 0].numpy()
    assert (points != start.reshape(CHAINS, -1)).mean() > 0.5  # standing still would be invariant too
    white = np.linalg.solve(np.linalg.cholesky(covariance), (points - mean).T).T
    identity = np.eye(len(mean))
    second = (white.T @ white / CHAINS - identity) / np.sqrt(1 + identity)
    return np.abs([*white.mean(0), *second.ravel()]) * CHAINS**0.5


@pytest.mark.parametrize("case", CASES)
def test_three_particles_and_poor_twists_leave_the_kalman_smoother_invariant(case):
    assert errors_after_five_sweeps(case).max() < 4


def test_the_printed_ancestor_weight_does_not(monkeypatch):
    tilt, proposals = Twist.tilt, []

    def watched(twist, prior):
        proposals.append(tilt(twist, prior))
        return proposals[-1]

    def printed(log_weights, prior, retained):
        return proposals[-1].normal.log_prob(retained)  # w_j is constant, since the filter is fully adapted

    monkeypatch.setattr(Twist, "tilt", watched)
    monkeypatch.setattr(smc, "ancestor_log_weights", printed)
    assert errors_after_five_sweeps("scalar").max() > 15


@pytest.mark.parametrize("case", CASES)
@torch.no_grad()
def test_the_filter_is_unbiased_for_the_likelihood(case):
    model, oracle, y = CASES[case]
    parts, batch = poorly_twisted(model, y)
    for parameter in parts.family.parameters():
        parameter /= 3  # or the weights' tail is too heavy for a standard error
    q = parts.family(batch)
    weights = Weights(smc.sweep(q, smc.drawn_noise(q, 32, 4000, Noise("filter"))).log_evidence[:, 0])
    assert weights.log_mean_error < 0.05
    assert abs(weights.log_mean - oracle.filter(y)[0]) < 4 * weights.log_mean_error


@pytest.mark.parametrize("case", CASES)
@torch.no_grad()
def test_the_family_holds_a_linear_posterior_and_laplace_finds_it(case):
    model, oracle, y = CASES[case]
    parts, batch = poorly_twisted(model, y)
    model = parts.target.model
    twist, log_evidence = laplace(model, batch, model.offset[None])
    parts.family.start_at(model.dynamics(batch), twist.at(0))
    points, log_q = parts.family(batch).draw(Noise("draws").normal((50, 1, parts.family.noise_size)))
    exact = MultivariateNormal(*map(torch.tensor, oracle.moments(y)))
    assert torch.allclose(log_q, exact.log_prob(points), atol=0.01)
    assert float(log_evidence) == pytest.approx(oracle.filter(y)[0], abs=1e-5)


@torch.no_grad()
def test_a_curved_transition_matches_quadrature():
    y = np.array([[1.5], [-1.0], [2.0]])
    parts, batch = poorly_twisted(Restless, y)
    grid = torch.cartesian_prod(*[torch.linspace(-5, 5, 61).double()] * 3)
    log_joint = Normal(0.0, 1.5).log_prob(grid[:, 0]) + Normal(grid, 0.6).log_prob(torch.tensor(y[:, 0])).sum(
        1
    )
    log_joint += Restless().transition({}, grid[:, :2]).log_prob(grid[:, 1:]).sum(1)
    q, noise = parts.family(batch), Noise("curved")
    points = grid[torch.multinomial(log_joint.softmax(0), CHAINS, True, generator=noise.generator)][:, None]
    for _ in range(8):
        points = smc.sweep(q, smc.drawn_noise(q, 3, CHAINS, noise), points).points
    gap = points[:, 0].mean(0) - log_joint.softmax(0) @ grid
    assert (gap.abs() < 4 * points[:, 0].std(0) / CHAINS**0.5).all()


class Untraceable(Scalar):
    def transition(self, theta, state):
        assert state.isfinite().all()
        return super().transition(theta, state)


@pytest.mark.parametrize("conditional", [True, False])
@torch.no_grad()
def test_a_sweep_is_the_same_compiled_in_blocks_and_in_python(conditional):
    noise, found = Noise("same"), []
    moves, uniform = noise.normal((5, 3, 11, 1)), noise.uniform((5, 3, 11, 1))
    retained = noise.normal((11, 1, 5)) if conditional else None
    for model, blocks, calls in ((Untraceable, [5], 0), (Scalar, [5], 1), (Scalar, [1, 3, 1], 2)):
        parts, batch = poorly_twisted(model, CASES["scalar"][2])
        given = zip(moves.split(blocks), uniform.split(blocks), strict=True)
        with mock.patch.object(Loop, "run", autospec=True, side_effect=Loop.run) as run:
            found.append(smc.sweep(parts.family(batch), given, retained))
        assert [call.args[0].compiled is not None for call in run.call_args_list] == [True] * calls
        torch.testing.assert_close(found[-1], found[0])


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        ("SkewNormal", {"objective": MSC(CSMC())}, "moves the paths of a StateSpaceModel"),
        ("SkewNormal", {"objective": "AdaptiveSMC"}, "SkewNormal is not one"),
        ("SkewNormal", {"family": "TwistedGaussian"}, "SkewNormal is not one"),
        (Scalar, {"objective": MSC(CIS())}, "use CSMC"),
        (Scalar, {"objective": MSC(batch_size=1)}, "Remove batch_size"),
        (Scalar, {"objective": "ELBO"}, "Use MSC with the CSMC kernel"),
        (Scalar, {"family": "FullRankGaussian"}, "Use TwistedGaussian"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(model, options, reason):
    with pytest.raises(ivi.InclusiveVIError, match=reason):
        ivi.fit(model, {"y": np.ones((2, 4))} if model is Scalar else None, **options)
