"""The report, the plot and the export, for posteriors whose latents are not all shared."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import t as student_t

import inclusive_vi as ivi
from inclusive_vi.data import Series

pytestmark = pytest.mark.filterwarnings("ignore:NOT TRUSTED", r"ignore:\s*ArviZ is undergoing")

BRIEFLY = {"max_steps": 20, "stop": False, "compile": False}
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(3, 2, (80, 3))
NOISE = RANDOM.standard_t(4, 80)


def page_of(posterior, folder):
    posterior.report(folder / "report.html")
    return (folder / "report.html").read_text(encoding="utf-8")


def test_per_row(tmp_path):
    table = ivi.Table(pd.DataFrame(X, columns=[*"abc"]), test_fraction=0.25)
    posterior = ivi.fit(ivi.models.ProbabilisticPCA(size=2), table, **BRIEFLY)
    page = page_of(posterior, tmp_path)
    assert "<h2>Estimates" not in page and "reproduce the data" not in page and "Latents in use" in page
    assert 'alt="Reconstructions' in page and "held-out log likelihood" in page
    assert [label.get_text() for label in posterior.plot().axes[0].get_yticklabels()] == ["z[0]", "z[1]"]
    pytest.importorskip("arviz")
    assert posterior.to_arviz().posterior["z"].shape == (1, 1000, 2)


def test_sequential(tmp_path):
    dates = pd.date_range("2020-01-01", periods=30)
    frame = pd.DataFrame({"date": dates, "US$": X[:30, 0].cumsum(), "NZ$": X[:30, 1].cumsum()})
    posterior = ivi.fit("LinearGaussian", ivi.Table(frame, layout=Series()), **BRIEFLY)
    page = page_of(posterior, tmp_path)
    assert "2 series of 30 steps" in page and "maximum likelihood" in page and 'alt="Smoothed state' in page
    assert "phi[NZ$]" in page and "<td>state[" not in page
    assert posterior.plot().axes[0].get_xticklabels()[-1].get_text() == "2020-01-30"
    pytest.importorskip("arviz")
    draws = posterior.to_arviz().posterior["state"].sel(series="NZ$", step="2020-01-20")
    expected = posterior.summary().loc["state[NZ$,2020-01-20]"]
    assert float(draws.mean()) == pytest.approx(expected["mean"], abs=0.3 * expected["sd"])


def test_mixed(tmp_path):
    table = ivi.Table(pd.DataFrame({"a": X[:, 0], "y": 5 * X[:, 0] + NOISE}), target="y", test_fraction=0.5)
    model = ivi.models.RobustRegression(degrees_of_freedom=4.0, scale_mixture=True)
    posterior = ivi.fit(model, table, **BRIEFLY)
    page = page_of(posterior, tmp_path)
    assert "predicted 90% range" in page and "a higher target: a." in page and "original units" in page
    assert posterior.summary(original_units=True).loc["beta[a]", "mean"] == pytest.approx(5, abs=0.4)
    assert len(posterior.plot().axes) == 6
    pytest.importorskip("arviz")
    exported, rows = posterior.to_arviz(), posterior.fitted.dataset.train.take()
    beta, sigma = (exported.posterior[name].to_numpy() for name in ("beta", "sigma"))
    means = beta[..., :1] + beta[..., 1:] * rows["x"][:, 0].numpy()
    exact = student_t.logpdf(rows["y"].numpy(), 4, means, sigma[..., None])
    assert np.abs(exported.log_likelihood["y"].to_numpy() - exact).mean() < 0.02
