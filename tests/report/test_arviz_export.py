import sys

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

import inclusive_vi as ivi
from inclusive_vi.models import LinearRegression
from inclusive_vi.report import arviz_export

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing")
az = pytest.importorskip("arviz")

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(40, 2))
Y = X @ [1.0, -2.0] + RANDOM.normal(size=40)


@pytest.fixture(scope="module")
def posterior():
    table = ivi.Table(pd.DataFrame({"dose": X[:, 0], "age": X[:, 1], "y": Y}), target="y", standardise=False)
    return ivi.fit(LinearRegression(prior_scale=1.0, noise_scale=1.0, intercept=False), table, compile=False)


def exact_leave_one_out():
    precision = np.linalg.inv(X @ X.T + np.eye(40))
    variance = 1 / np.diag(precision)
    return norm.logpdf(variance * (precision @ Y), scale=variance**0.5).sum()


def elpd(exported):
    result = az.loo(exported)
    return result.elpd if hasattr(result, "elpd") else result.elpd_loo


def test_summary_has_the_names_and_the_exact_means(posterior):
    summary = az.summary(posterior.to_arviz(), round_to=6)
    assert list(summary.index) == ["beta[dose]", "beta[age]"]
    assert summary["mean"].to_numpy() == pytest.approx(
        np.linalg.solve(X.T @ X + np.eye(2), X.T @ Y), abs=0.01
    )


def test_loo_matches_exact_leave_one_out(posterior):
    assert elpd(posterior.to_arviz()) == pytest.approx(exact_leave_one_out(), abs=0.1)


def test_chains_keep_their_order_and_likelihoods_their_draws(posterior):
    exported = posterior.to_arviz()
    beta = exported.posterior["beta"].to_numpy()
    chains, own = posterior.fitted.chains, exported.sample_stats["short_chain"].to_numpy() == 19
    assert len(beta) == 4 and np.array_equal(beta[own], chains.draws[-own.sum() :, 19].numpy())
    assert np.array_equal(
        exported.sample_stats["acceptance_rate"].values[own], chains.acceptance[-own.sum() :, 19]
    )
    assert exported.log_likelihood["y"].dims == ("chain", "draw", "row")
    assert np.allclose(exported.log_likelihood["y"], norm.logpdf(Y - beta @ X.T))
    assert np.array_equal(exported.observed_data["y"], Y)


def test_r_hat_passes_short_chains_that_mix_and_fails_those_that_are_stuck():
    def r_hat(stuck):
        draws = [RANDOM.normal(size=64)]
        for _ in range(99):  # stationary, with 2,100 effective draws
            draws.append(0.5 * draws[-1] + 0.75**0.5 * RANDOM.normal(size=64))
        draws = torch.tensor(np.array(draws)) + stuck * torch.tensor(RANDOM.normal(size=64))
        return float(az.rhat(draws.mT.numpy())), float(az.rhat(arviz_export._joined(draws).numpy()))

    apart, joined = r_hat(stuck=0)
    assert joined < 1.01 < apart
    assert r_hat(stuck=2)[1] > 1.01


def test_a_row_of_constant_likelihood_has_no_tied_tail():
    data = {"x": np.vstack([X, [0, 0]]), "y": np.append(Y, 0.5)}
    model = LinearRegression(prior_scale=1.0, noise_scale=1.0, intercept=False)
    exported = ivi.fit(model, data, compile=False).to_arviz()
    constant = exported.log_likelihood["y"].to_numpy()[..., -1]
    assert len(np.unique(np.sort(constant, None)[:100])) > 50  # ArviZ 1 refuses a tail of equal values
    assert constant == pytest.approx(norm.logpdf(0.5), abs=2e-9)
    assert elpd(exported) == pytest.approx(exact_leave_one_out() + norm.logpdf(0.5), abs=0.1)


def test_it_can_be_written_to_netcdf(posterior, tmp_path):
    posterior.to_arviz().to_netcdf(str(tmp_path / "fit.nc"))
    assert list(az.from_netcdf(str(tmp_path / "fit.nc")).posterior["beta_dim_0"].values) == ["dose", "age"]


def test_without_the_rows_it_says_how_to_get_the_likelihood(posterior, tmp_path):
    posterior.save(tmp_path / "fit.pt")
    with pytest.warns(ivi.InclusiveVIWarning, match="data="):
        exported = ivi.load(tmp_path / "fit.pt").to_arviz()
    assert not hasattr(exported, "log_likelihood") and "beta" in exported.posterior


def test_a_likelihood_too_large_to_hold_is_left_out(posterior, monkeypatch):
    monkeypatch.setattr(arviz_export, "_MOST_TERMS", 1000)
    with pytest.warns(ivi.InclusiveVIWarning, match="too large"), pytest.warns(match="too many"):
        data = posterior.to_arviz()
    assert not hasattr(data, "log_likelihood") and not hasattr(data, "posterior_predictive")


def test_without_arviz_it_says_what_to_install(posterior, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ivi.InclusiveVIError, match="pip install arviz"):
        posterior.to_arviz()


def test_a_pyro_model_brings_its_observed_and_deterministic_sites():
    pyro = pytest.importorskip("pyro")

    def program(x, y):
        beta = pyro.sample("beta", pyro.distributions.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.deterministic("total", beta.sum())
        with pyro.plate("rows", len(y)), pyro.poutine.mask(mask=~y.isnan()):
            pyro.sample("y", pyro.distributions.Normal(x @ beta, 1.0), obs=y)

    x, y = torch.tensor(np.vstack([X, X[:1]])), torch.tensor([*Y, np.nan])
    exported = ivi.fit(ivi.from_pyro(program, x, y), compile=False).to_arviz()
    assert np.allclose(exported.posterior["total"], exported.posterior["beta"].sum("beta_dim_0"))
    assert np.array_equal(exported.observed_data["y"], Y)
    assert elpd(exported) == pytest.approx(exact_leave_one_out(), abs=0.1)
