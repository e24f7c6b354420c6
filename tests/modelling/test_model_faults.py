"""Faults that raise no error in torch: bounds, single precision, slips in broadcasting and NaN gradients."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from scipy import stats
from torch import distributions as d
from torch.distributions import constraints

import inclusive_vi as ivi
from inclusive_vi.compiling.tracing import Trace
from inclusive_vi.modelling.model import LogDensity
from inclusive_vi.modelling.model_checks import settle_batching
from inclusive_vi.modelling.rows import Rows, Schema
from inclusive_vi.modelling.target import Target, value_and_gradient
from inclusive_vi.randomness import Noise

pytestmark = pytest.mark.filterwarnings("error::inclusive_vi.InclusiveVIWarning")
ONE = {"a": ivi.Latent()}
TIMES = torch.tensor([3.0, 3.5, 5.0]).double()
X = Noise("x").normal((12,))
Y = 2 * X + Noise("y").normal((12,))
COUNT = torch.tensor([4e6])
MADE_EARLIER = d.Exponential(1.0).expand((3,))


def tried(function, latents=ONE):
    target = Target(LogDensity(lambda z: function(z["a"]), latents), Schema())
    settle_batching(target, Rows())
    return target


def at(target, *values):
    return target.log_density(torch.tensor(values, dtype=torch.float64)[:, None], {})


def assert_right(posterior, mean, sd):
    row = posterior.summary().iloc[0]
    assert abs(row["mean"] - mean) < 0.1 * sd and abs(row["sd"] / sd - 1) < 0.1
    assert posterior.diagnostics().trusted


@pytest.mark.parametrize(
    ("function", "inside", "outside"),
    [
        (lambda a: d.Exponential(1.0).log_prob(TIMES - a).sum(), 2.9, 3.1),
        (lambda a: MADE_EARLIER.log_prob(1e9 * TIMES - a).sum(), 2.9e9, 3.1e9),
        (lambda a: d.Pareto(a.exp(), 2.0).log_prob(TIMES).sum(), 1.0, 1.2),
        (lambda a: d.Bernoulli(a * TIMES).log_prob(torch.ones(3).double()).sum(), 0.19, 0.21),
        (lambda a: d.Poisson(a).log_prob(0 * TIMES).sum(), 0.1, -0.1),
        (lambda a: d.Beta(1.0, 1.0).log_prob(a), 0.9, 1.1),
        (lambda a: d.Categorical(torch.stack([a, 1 - a])).log_prob(torch.tensor(0)), 0.9, 1.1),
        (lambda a: d.Independent(d.Gamma(0 * TIMES + 1, 1.0), 1).log_prob(TIMES - a), 2.9, 3.1),
        (lambda a: d.Gamma(a, 1.0).log_prob(TIMES).sum(), 0.5, -0.5),
    ],
)
def test_the_density_is_zero_beyond_a_bound_eagerly_and_traced(function, inside, outside):
    target, points = tried(function), torch.tensor([[inside], [outside]], dtype=torch.float64)
    graph = Trace(lambda points: [target.log_density(points, {})], [points.flip(0)])
    for found in (target.log_density(points, {}), graph(points)[0]):
        assert found.tolist() == pytest.approx([float(function(points[0, 0])), -math.inf], abs=1e-5)


def test_a_bound_holds_in_the_slow_loop():
    with pytest.warns(ivi.InclusiveVIWarning, match="slow loop"):
        target = tried(lambda a: d.Exponential(1.0).log_prob(TIMES - a.item()).sum())
    assert at(target, 3.0, 3.1).tolist() == [-2.5, -math.inf]


def test_a_bound_in_one_component_leaves_a_mixture_its_others():
    target = tried(lambda a: torch.logaddexp(d.LogNormal(0.0, 1.0).log_prob(TIMES - a), -a).sum())
    value, gradient = value_and_gradient(lambda a: target.log_density(a, {}), torch.tensor([[9.0]]).double())
    assert (float(value), float(gradient)) == pytest.approx((-27, -3))


def test_a_model_that_needs_no_mask_or_promotion_pays_for_none():
    batcher = tried(lambda a: d.Normal(0, 5).log_prob(a) + d.Poisson(a.exp()).log_prob(TIMES).sum()).batcher
    assert not (batcher.bounds or batcher.double or batcher.tolerant)


def test_a_posterior_against_a_bound_is_right_trusted_and_stored(tmp_path):
    def log_density(z):
        return d.Exponential(1.0).log_prob(z["a"]) - 0.5 * (z["a"] - 2) ** 2

    posterior, exact = ivi.fit(log_density, latents=ONE), stats.truncnorm(-1, math.inf, loc=1)
    assert_right(posterior, exact.mean(), exact.std())
    posterior.save(tmp_path / "fit.pt")
    assert at(ivi.load(tmp_path / "fit.pt", model=log_density).fitted.target, -0.1) == -math.inf


def test_a_bound_that_no_mask_covers_is_not_trusted():
    def log_density(z):
        return -d.Exponential(1.0).cdf(-5 - z["a"]).clamp_min(0) - 0.5 * z["a"] ** 2

    with pytest.warns(ivi.InclusiveVIWarning, match="outside the support"):
        assert not ivi.fit(log_density, latents=ONE).diagnostics().trusted


@pytest.mark.parametrize(
    ("function", "point", "exact"),
    [
        (
            lambda a: d.Poisson(a * torch.ones(1)).log_prob(COUNT).sum(),
            4001000.3,
            stats.poisson(4001000.3).logpmf(4e6),
        ),
        (lambda a: d.Normal(1e6 + 0.3, 0.01).log_prob(a), 1e6 + 0.3, stats.norm(0, 0.01).logpdf(0)),
        (lambda a: d.Gamma(2.0, 1.0).log_prob(a), 1e5 + 0.001, stats.gamma(2).logpdf(1e5 + 0.001)),
        (
            lambda a: d.Poisson(a.exp()).log_prob(torch.tensor([4_000_000])).sum(),
            math.log(4e6),
            stats.poisson(4e6).logpmf(4e6),
        ),
    ],
    ids=["data", "plain numbers", "a distribution that casts", "integers"],
)
def test_single_precision_never_enters_a_double_fit(function, point, exact):
    assert float(at(tried(function), point)) == pytest.approx(exact, abs=1e-6)


def test_a_narrow_pyro_prior_far_from_zero_keeps_its_bounds():
    pyro = pytest.importorskip("pyro")
    model = ivi.from_pyro(lambda: pyro.sample("a", pyro.distributions.Uniform(1e6 + 0.01, 1e6 + 0.05)))
    assert_right(ivi.fit(model), 1e6 + 0.03, 0.04 / 12**0.5)


def test_a_model_that_writes_into_its_own_tensors_is_batched():
    def powers(a):
        path, total = torch.ones(3), torch.tensor(0.0)
        for step in (1, 2):
            path[step] = a * path[step - 1].clone()
            total += path[step]
        return total

    assert at(tried(powers), 0.1, 3.0).tolist() == pytest.approx([0.11, 12.0], rel=1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda a, y=Y[:, None]: d.Normal(a * X, 1.0).log_prob(y).sum(),
        lambda a: d.Bernoulli(logits=X[:, None] @ a[None, None]).log_prob((Y > 0).double()).sum(),
        lambda a, y=Y[:, None]: -(y - a * X).square().sum(),
    ],
)
def test_a_column_against_a_vector_is_warned_of_with_both_shapes(function):
    with pytest.warns(ivi.InclusiveVIWarning, match=r"(?=.*\(12, 1\))(?=.*\(12,\)).*test_model_faults"):
        tried(function)


def test_a_column_made_on_purpose_is_not_warned_of():
    tried(lambda a: -(X[:, None] / a - X / a).square().sum())


def test_a_nan_gradient_is_traced_to_its_line_and_the_fit_goes_on():
    y = Y.masked_fill(torch.arange(12) > 9, math.nan)

    def log_density(z):
        return -0.5 * (y - 1e-3 * z["a"] * X).square().nansum()

    with pytest.warns(
        ivi.InclusiveVIWarning, match=r"gradient is NaN, from 'square' at line \d+ of .*faults"
    ):
        posterior = ivi.fit(log_density, latents=ONE)
    assert_right(posterior, float(1e3 * X[:10] @ Y[:10] / X[:10].square().sum()), float(1e3 / X[:10].norm()))


def test_other_threads_keep_torch_as_it_is_during_a_fit_and_after():
    inside, done, log_prob = threading.Event(), threading.Event(), d.Exponential.log_prob
    target = tried(lambda a: d.Exponential(1.0).log_prob(a))

    def waiting(z):
        inside.set()
        assert done.wait(30)
        return d.Exponential(1.0).log_prob(z["a"])

    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(target.map, waiting, {"a": -TIMES}, TIMES.shape)
        try:
            assert inside.wait(30)
            with pytest.raises(ValueError, match="support"):
                d.Exponential(1.0).log_prob(-TIMES)
            assert d.Exponential(1.0, validate_args=False).log_prob(-TIMES).equal(TIMES)
            d.Distribution.set_default_validate_args(True)
            assert at(target, -1.0) == -math.inf  # it enters last and leaves first
        finally:
            done.set()
        assert result.result().isneginf().all()
    assert vars(d.Distribution)["_validate_args"] is True and d.Exponential.log_prob is log_prob


def test_threads_that_predict_together_agree_and_leave_no_trace():
    posterior = ivi.fit("LinearRegression", {"x": X[:, None], "y": Y})
    state = torch.get_rng_state()
    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(posterior.predict, 3 * [{"x": X[:2, None]}])
    assert all(first.equals(other) for other in others)
    assert d.Distribution._validate_args is True and torch.get_rng_state().equal(state)


def test_a_fit_under_inference_mode():
    with torch.inference_mode():
        x = X.clone()
        posterior = ivi.fit(lambda z: d.Normal(z["a"] * x, 1.0).log_prob(Y).sum(), latents=ONE)
    assert_right(posterior, float(X @ Y / (X @ X)), float(1 / X.norm()))
    assert not posterior.fitted.target.batcher.looped


def test_too_many_latents_are_refused_before_the_model_runs():
    with pytest.raises(ivi.InclusiveVIError, match=r"100,000,000 entries.*limit is 1,000,000"):
        ivi.fit(lambda z: 1 / 0, latents={"a": ivi.Latent((10**4, 10**4), constraints.positive)})
