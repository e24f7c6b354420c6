"""The ready-made densities against SciPy, and their fits against reference values."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import inclusive_vi as ivi
from inclusive_vi import models
from inclusive_vi.modelling.densities import log_normal_cdf
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.target import FullDensity, Target
from inclusive_vi.randomness import Noise

X = Noise(0).normal((9, 2)).numpy()
Y = np.array([0.0, 1, 1, 0, 1, 1, 0, 0, 1])
COVARIANCE = [[2.0, 0.5], [0.5, 1.0]]
normal, half_normal = stats.norm.logpdf, stats.halfnorm.logpdf


def classes(chances):
    return stats.bernoulli.logpmf(Y, chances).sum()


# Each is a function of the unconstrained point, so a log scale adds its own value as the Jacobian.
ORACLES = {
    "skew": (models.SkewNormal(), lambda u: stats.skewnorm.logpdf(u[0], 5, 0.5, 2)),
    "gaussian": (
        models.Gaussian([1.0, -1.0], COVARIANCE),
        stats.multivariate_normal([1, -1], COVARIANCE).logpdf,
    ),
    "probit": (
        models.ProbitRegression(),
        lambda u: normal(u).sum() + classes(special.ndtr(u[0] + X @ u[1:])),
    ),
    "logistic": (
        models.LogisticRegression(prior_scale=2.0, intercept=False),
        lambda u: normal(u, 0, 2).sum() + classes(special.expit(X @ u)),
    ),
    "linear": (
        models.LinearRegression(prior_scale=3.0),
        lambda u: (
            normal(u[:3], 0, 3).sum()
            + half_normal(np.exp(u[3]), 0, 3)
            + u[3]
            + normal(Y, u[0] + X @ u[1:3], np.exp(u[3])).sum()
        ),
    ),
    "hierarchical": (
        models.HierarchicalLogisticRegression(),
        lambda u: (
            normal(u[:3], 0, np.exp(u[[3, 3, 4]])).sum()
            + (half_normal(np.exp(u[3:])) + u[3:]).sum()
            + classes(special.expit(X @ u[:2] + u[2]))
        ),
    ),
}


@pytest.mark.parametrize(("model", "oracle"), ORACLES.values(), ids=ORACLES)
def test_density(model, oracle):
    rows = Rows({"x": torch.tensor(X), "y": torch.tensor(Y)} if model.defines("predictive") else {})
    target = Target(model, rows.schema())
    points = Noise(1).normal((4, target.space.size))
    assert FullDensity(target, rows)(points).tolist() == pytest.approx([oracle(u) for u in points.numpy()])
    if rows.count:
        z, batch = target.space.constrain(points[0]), rows.take()
        assert torch.allclose(model.predictive(z, batch).log_prob(batch["y"]), model.log_likelihood(z, batch))


def test_log_normal_cdf_in_the_far_tail():
    values = torch.tensor(
        [-1e4, -100.0, -35.1, -34.9, -3.0, 0.0, 6.0], dtype=torch.float64, requires_grad=True
    )
    found, exact = log_normal_cdf(values), torch.special.log_ndtr(values)
    assert torch.allclose(found, exact, rtol=1e-6)
    assert torch.allclose(
        *(torch.autograd.grad(value.sum(), values)[0] for value in (found, exact)), rtol=1e-5
    )


def test_rows_in_chunks_add_up_to_the_whole():
    noise = Noise(2)
    rows = Rows({"x": noise.normal((20_000, 2)), "y": noise.uniform((20_000,)).round()})
    target, points = (
        Target(models.LogisticRegression(), rows.schema()),
        noise.normal((40, 3)).requires_grad_(),
    )
    whole = target.log_density(points, rows.take())
    value, gradient = FullDensity(target, rows).with_gradient(points)
    assert torch.allclose(value, whole) and torch.allclose(
        gradient, torch.autograd.grad(whole.sum(), points)[0]
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"x": X, "y": Y + 1}, "holds 2"),
        ({"x": np.where(X > 1, np.nan, X), "y": Y}, "'x' is missing or infinite at index"),
        ({"x": X}, "needs 'y'"),
        ({"x": X, "y": Y[:, None]}, "shape"),
        (None, "needs 'x'"),
    ],
)
def test_unusable_data_is_named(data, message):
    with pytest.raises(ivi.InclusiveVIError, match=message):
        ivi.fit("ProbitRegression", data)


def assert_matches(summary, reference):
    for name, (mean, sd) in reference.items():
        assert summary.loc[name, "mean"] == pytest.approx(mean, abs=0.1 * sd)
        assert summary.loc[name, "sd"] == pytest.approx(sd, rel=0.1)


def test_probit_on_pima(data_folder):
    posterior = ivi.fit("ProbitRegression", ivi.Table(data_folder / "pima.csv", target="diabetes"))
    reference = {
        "beta[intercept]": (-0.516, 0.055),
        "beta[glucose]": (0.638, 0.064),
        "beta[bmi]": (0.414, 0.066),
    }
    assert_matches(posterior.summary(), reference)
    assert posterior.evidence().estimate == pytest.approx(-389.05, abs=0.1)
    assert posterior.diagnostics().trusted


def test_radon(data_folder):
    columns = {"target": "log_radon", "features": ["floor"], "groups": ["county"], "standardise": False}
    posterior = ivi.fit("Radon", ivi.Table(data_folder / "radon.csv", **columns), max_steps=100, stop=False)
    # The linear part integrated exactly, and a grid over the three scales.
    reference = {"sigma_a1": (0.337, 0.047), "sigma_a2": (0.276, 0.135), "sigma_y": (0.750, 0.019)}
    assert_matches(posterior.summary(), reference)
    assert posterior.evidence().estimate == pytest.approx(-1105.87, abs=0.2)
    assert posterior.diagnostics().trusted and posterior.evidence().reliable


@pytest.mark.parametrize(
    "name",
    [name for name in models.__all__ if name.endswith(("Regression", "Classification"))],
)
def test_every_model_of_features_and_a_target_warns_of_a_group_that_it_ignores(name):
    rows = Rows({"x": torch.tensor(X), "y": torch.tensor(Y), "site": torch.arange(9) % 2})
    model = getattr(models, name)()
    model.setup(rows.schema())
    with pytest.warns(ivi.InclusiveVIWarning) as caught, torch.no_grad():
        model.double().initialise(rows)
    assert any("'site' has no effect" in str(warning.message) for warning in caught)
