import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Cauchy, HalfCauchy, Normal, Uniform

import inclusive_vi as ivi
from benchmarks.tools.exact_filters import grid_filter, grid_maximum
from inclusive_vi.cli import main
from inclusive_vi.data import Series
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.models import BayesianVolatility, StochasticVolatility
from inclusive_vi.models.time_series.volatility import autoregress
from inclusive_vi.randomness import Noise
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions


def learned(model, series):
    return {name: value[series].item() for name, value in model.theta.items()}


class CrudelyStarted(StochasticVolatility):
    """The best of the usual starts is within half a nat already, which would test nothing of MSC."""

    def starts(self, y):
        return super().starts(y)[:1]


def test_every_currency_is_within_half_a_nat_of_the_exact_maximum(data_folder):
    dataset = ivi.Table(data_folder / "exchange_rates.csv", layout=Series(log_returns=True)).load()
    model, options, returns = (
        CrudelyStarted(),
        FitOptions(max_steps=400, patience=200),
        dataset.train.take()["y"].numpy(),
    )
    engine = Engine(assemble(model, dataset, None, None, options), dataset, options)
    engine.start()
    maxima = [grid_maximum(y, learned(model, index)["rounding"]) for index, y in enumerate(returns)]

    def gaps():
        return [maxima[index][0] - grid_filter(y, **learned(model, index)) for index, y in enumerate(returns)]

    assert len(maxima) == 18
    assert all(interior for *_, interior in maxima)
    assert max(gaps()) > 5
    engine.advance(
        400
    )  # one likelihood has a long, flat ridge, on which an early decay of the step would stop
    engine.snapshot()
    assert min(gaps()) > -0.01
    assert max(gaps()) < 0.5


def test_a_peg_with_zero_returns_has_a_finite_and_exact_likelihood():
    random = np.random.default_rng(0)
    ticks = np.round(random.normal(size=(40, 2)) * np.where(np.arange(40) < 25, 0.2, 6.0)[:, None])
    prices = pd.DataFrame(7.75 + ticks.cumsum(0) * [1e-4, 1e-9], columns=["pegged", "tiny"])
    table = ivi.Table(prices, layout=Series(log_returns=True))
    posterior = ivi.fit("StochasticVolatility", table, max_steps=30, stop=False)
    metrics, returns = posterior.metrics(), np.diff(np.log(prices["pegged"]))
    assert (returns == 0).sum() > 20
    assert np.isfinite(posterior.summary()["mean"]).all()
    assert metrics["skipped_updates"] == 0
    gap = metrics["log_evidence_by_series"]["pegged"] - grid_filter(returns, **learned(posterior.model, 0))
    assert abs(gap) < 4 * metrics["log_evidence_error_by_series"]["pegged"] < 0.4
    ahead = posterior.predict(horizon=2)
    assert np.isfinite(ahead.drop(columns="series")).all(axis=None)
    assert ahead["price_q50"][0] == pytest.approx(prices["pegged"].iloc[-1], abs=1e-4)
    assert [picture.name for picture in posterior.pictures()] == ["state", "volatility"]


def test_a_free_start_is_the_papers_model():
    y, path = Noise("paper").normal((2, 1, 12))
    parts = assemble(StochasticVolatility(free_start=True), as_dataset({"y": y}), None, None, FitOptions())
    parts.target.model.offset.data += torch.tensor([0.5, 0.0, 0.0, -1.0, 0.0])
    theta = learned(parts.target.model, 0)
    z, mu, phi, sigma = path[0] - theta["start"], theta["mu"] - theta["start"], theta["phi"], theta["sigma"]
    expected = Normal(0.0, sigma / (1 - phi**2) ** 0.5).log_prob(z[0])
    expected += Normal(mu + phi * (z[:-1] - mu), sigma).log_prob(z[1:]).sum()
    expected += Normal(0.0, (np.exp(theta["start"]) * z.exp()).sqrt()).log_prob(y[0]).sum()
    assert parts.target.log_density(path[None], {"y": y}).item() == pytest.approx(expected.item(), rel=1e-6)


@pytest.mark.parametrize("steps", [1, 16, 17, 257, 600])
def test_the_scan_and_its_gradient_match_a_loop(steps):
    inputs = Noise("scan").normal((4, steps))
    phi = torch.tensor([[-0.97], [0.0], [0.5], [0.999]]).double().requires_grad_()
    looped = [0 * phi[:, 0]]
    for column in inputs.T:
        looped.append(phi[:, 0] * looped[-1] + column)
    results = autoregress(inputs, phi), torch.stack(looped[1:], 1)
    assert torch.allclose(*results)
    assert torch.allclose(*(torch.autograd.grad(result.sin().sum(), phi)[0] for result in results))


def test_the_bayesian_density_is_the_centred_one_with_its_jacobian():
    y, shock = Noise("bayes").normal((2, 1, 40))
    y[0, 7] = torch.nan
    model = assemble(BayesianVolatility(), as_dataset({"y": y}), None, None, FitOptions()).target.model
    mu, phi, sigma = torch.tensor([[-0.5], [0.9], [0.3]]).double()
    z = {"mu": mu, "phi": phi, "sigma": sigma, "shock": shock}
    (h,), first = model.log_variance(z), sigma / (1 - phi**2).sqrt()
    expected = Cauchy(0, 10).log_prob(mu) + Uniform(-1, 1).log_prob(phi) + HalfCauchy(5).log_prob(sigma)
    expected += (
        Normal(mu, first).log_prob(h[0]) + Normal(mu + phi * (h[:-1] - mu), sigma).log_prob(h[1:]).sum()
    )
    expected += (
        Normal(0, (h / 2).exp(), validate_args=False).log_prob(y[0]).nansum() + first.log() + 39 * sigma.log()
    )
    assert (model.log_prior(z) + model.log_likelihood(z, {"y": y})).item() == pytest.approx(
        expected.item(), rel=1e-6
    )
    returns, states = model.forecast(
        {name: value[None] for name, value in z.items()}, torch.ones(1, 2, 1).double()
    )
    following = mu + phi * (h[-1] - mu) + sigma
    assert torch.allclose(
        states["state"].flatten(), torch.cat([following, mu + phi * (following - mu) + sigma])
    )
    assert torch.allclose(returns.scale, states["volatility"])


@pytest.mark.parametrize("model", [StochasticVolatility, BayesianVolatility])
def test_prices_taken_for_returns_warn(model):
    with pytest.warns(ivi.InclusiveVIWarning, match="log_returns"):
        assemble(model(), as_dataset({"y": np.arange(1.0, 21.0)[None]}), None, None, FitOptions())


@pytest.mark.parametrize("config", ["exchange_csmc", "sp500"])
def test_the_configs_fit_and_forecast_a_users_prices(config, tmp_path, no_report):
    dates = pd.bdate_range("2024-01-01", periods=25).strftime("%Y-%m-%d")
    prices = 50 * (0.01 * Noise("prices").normal((25,))).cumsum(0).exp().numpy()
    pd.DataFrame({"day": dates, "close": prices})[::-1].to_csv(tmp_path / "prices.csv", index=False)
    run, output = tmp_path / "run", tmp_path / "forecast.csv"
    fit = {"config": config, "data.path": tmp_path / "prices.csv", "trainer.default_root_dir": run}
    fit |= {"trainer.max_steps": 5, "model.correction": "none"}
    assert main([f"--{name}={value}" for name, value in fit.items()]) == 0
    assert dates[-1] in (run / "volatility.csv").read_text()
    assert main(["predict", f"--ckpt_path={run}", "--horizon=2", f"--output={output}"]) == 0
    ahead = pd.read_csv(output)
    assert list(ahead["date"]) == ["2024-02-05", "2024-02-06"]
    assert (ahead["price_q05"] < prices[-1]).all()
    assert (ahead["price_q95"] > prices[-1]).all()
