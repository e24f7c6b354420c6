"""Right by default on ordinary posteriors, and never both wrong and trusted on hard ones."""

import math

import pytest
import torch
from scipy import stats
from torch.distributions import Gamma, Normal, constraints

import inclusive_vi as ivi
from benchmarks.tools.reference_posteriors import BUILDERS, load_problem
from inclusive_vi.checks import draws, registry
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.modelling.cost import Cost
from inclusive_vi.models import Gaussian, SkewNormal
from inclusive_vi.policy import POLICY

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")
ONE, POSITIVE = ivi.Latent(), ivi.Latent(support=constraints.positive)


@pytest.mark.parametrize("name", BUILDERS)
def test_reference_posterior(name, posteriors_folder):
    problem = load_problem(name)
    posterior = ivi.fit(problem.log_density, latents=problem.latents)
    assert max(problem.errors(posterior.sample(4000))) < 0.1
    assert posterior.diagnostics().trusted


@pytest.fixture
def short_budget(monkeypatch):
    """These use all that they are given. Less work must not turn a refusal into trust."""
    monkeypatch.setattr(POLICY, "most_calls", 2500)


def test_banana(short_budget):
    def banana(z):
        return Normal(0, 10).log_prob(z["x"]) + Normal(0.1 * (z["x"] ** 2 - 100), 1).log_prob(z["y"])

    posterior = ivi.fit(banana, latents={"x": ONE, "y": ONE}, max_steps=200)
    summary, diagnostics, sds = posterior.summary(), posterior.diagnostics(), [10, 201**0.5]
    errors = [(summary["mean"] / sds).abs().max(), (summary["sd"] / sds - 1).abs().max()]
    assert max(errors) < 0.1 if diagnostics.trusted else diagnostics.messages


def test_heavy_tails_are_judged_by_their_quantiles_and_marked():
    def density(z):
        return Gamma(0.8, 1.0).log_prob(1 / z["variance"]) - 2 * z["variance"].log() - z["x"] ** 2

    posterior = ivi.fit(density, latents={"variance": POSITIVE, "x": ONE})
    summary, diagnostics = posterior.summary(), posterior.diagnostics()
    assert diagnostics.trusted and any(
        "tails of variance are too heavy" in text for text in diagnostics.messages
    )
    assert summary["heavy_tails"].tolist() == [1, 0]
    for column, level in (("q05", 0.05), ("q50", 0.5), ("q95", 0.95)):
        error = (level * (1 - level) / summary.loc["variance", "ess_tail"]) ** 0.5
        assert stats.invgamma(0.8).cdf(summary.loc["variance", column]) == pytest.approx(level, abs=4 * error)


def test_a_wall_is_a_rejection_and_no_divergence():
    posterior = ivi.fit(
        lambda z: torch.where(z["x"] < 2, 25 * z["x"], -math.inf), latents={"x": ONE}, correction="hmc"
    )
    assert posterior.diagnostics().trusted and posterior.diagnostics().divergences == 0
    assert posterior.summary().loc["x", ["mean", "sd"]].tolist() == pytest.approx([1.96, 0.04], abs=0.004)


def test_a_lucky_pareto_k_does_not_decide_alone(monkeypatch):
    """q has not been trained, and misses a shoulder that holds a third of the variance."""

    def shouldered(z):
        return torch.logaddexp(Normal(0, 1).log_prob(z["x"]), Normal(0, 5).log_prob(z["x"]) + math.log(0.02))

    monkeypatch.setattr(draws, "pareto_k", lambda log_weights: torch.tensor([0.55]))
    monkeypatch.setattr("inclusive_vi.structures.shared_ladder.OF_DRAWS", [registry.weights])
    monkeypatch.setattr(Weights, "nearly_flat", False)
    posterior = ivi.fit(shouldered, latents={"x": ONE}, max_steps=0)
    assert posterior.diagnostics().correction == "hmc"
    assert posterior.summary().loc["x", "sd"] == pytest.approx((1.5 / 1.02) ** 0.5, rel=0.1)
    assert (
        ivi.fit(lambda z: -(z["x"] ** 2), latents={"x": ONE}, max_steps=0).diagnostics().correction == "imh"
    )


def test_the_verdict_names_the_latent_at_fault(short_budget):
    posterior = ivi.fit(
        lambda z: -(z["fine"] ** 2) + 0 * z["loose"], latents={"fine": ONE, "loose": ONE}, max_steps=50
    )
    assert "loose" in posterior.diagnostics().messages[0] and "fine" not in str(posterior.diagnostics())


@pytest.mark.parametrize(
    ("log_density", "latents", "message"),
    [
        (lambda z: -0.5 * (z["x"] + z["y"]) ** 2, ["x", "y"], "improper"),
        (lambda z: torch.nn.functional.logsigmoid(z["x"]), ["x"], "improper"),
        (lambda z: ((-0.5 * z["x"] ** 2).exp() + 1e-7).log(), ["x"], "improper"),
    ],
    ids=["unidentified", "separation", "faint plateau"],
)
def test_not_trusted(log_density, latents, message, short_budget):
    with pytest.warns(ivi.InclusiveVIWarning, match="NOT TRUSTED"):
        posterior = ivi.fit(log_density, latents=dict.fromkeys(latents, ONE), max_steps=150)
    assert not posterior.diagnostics().trusted
    assert any(message in text for text in posterior.diagnostics().messages)


def test_a_mode_without_mass_does_not_spoil_trust():
    def lopsided(z):
        return torch.logaddexp(-0.5 * (z["x"] - 50) ** 2, -20 - 0.5 * (z["x"] + 50) ** 2)

    diagnostics = ivi.fit(lopsided, latents={"x": ONE}).diagnostics()
    assert diagnostics.trusted and diagnostics.modes == 2


def test_uncorrected_draws_are_trusted_only_if_they_are_right():
    model = Gaussian([0.0, 0.0], [[1.0, 0.5], [0.5, 1.0]])
    assert ivi.fit(model, correction="none").diagnostics().trusted
    narrow = ivi.fit(model, correction="none", objective="ELBO", family="MeanFieldGaussian")
    assert narrow.summary()["sd"].max() < 0.9 and not narrow.diagnostics().trusted


@pytest.mark.parametrize("correction", ["imh", "hmc"])
def test_correction_recovers_what_a_gaussian_cannot(correction):
    posterior = ivi.fit(SkewNormal(), family="StudentT", correction=correction)

    def skewness(draws):
        return float((((draws - draws.mean()) / draws.std()) ** 3).mean())

    # More than are kept, so that the chains are run on.
    assert skewness(posterior.sample(30_000)["z"]) == pytest.approx(0.851, abs=0.12)
    assert skewness(posterior.sample(30_000, correct=False)["z"]) == pytest.approx(0, abs=0.25)
    evidence = posterior.evidence()
    assert abs(evidence.estimate) < 4 * evidence.standard_error < 0.03


def test_a_constant_changes_nothing_but_the_evidence():
    def fit(constant):
        return ivi.fit(
            lambda z: constant + 9 * z["x"].log() - z["x"] - z["y"] ** 2, latents={"x": POSITIVE, "y": ONE}
        )

    plain, shifted = fit(0.0), fit(-10_000.0)
    assert shifted.fitted.record.updates == plain.fitted.record.updates
    assert shifted.summary().to_numpy() == pytest.approx(plain.summary().to_numpy(), abs=1e-4, rel=1e-6)
    assert shifted.evidence().estimate - plain.evidence().estimate == pytest.approx(-10_000, abs=1e-4)


def test_good_proposals_on_a_costly_model_get_enough_draws_for_a_verdict(monkeypatch):
    monkeypatch.setattr("inclusive_vi.structures.shared_problem.count_cost", lambda *_: Cost(0.1, 0.1))
    posterior = ivi.fit(
        lambda z: -0.5 * z["x"].square().sum(), latents={"x": ivi.Latent((20,))}, compile=False
    )
    assert posterior.diagnostics().trusted and posterior.diagnostics().correction == "imh"
    assert posterior.fitted.chains.draws[..., 0].numel() <= 4096
