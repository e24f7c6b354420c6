"""Right by default on ordinary posteriors, and never both wrong and trusted on hard ones."""

import math

import pytest
import torch
from torch.distributions import Cauchy, Normal, constraints

import inclusive_vi as ivi
from benchmarks.tools.reference_posteriors import BUILDERS, load_problem, read
from inclusive_vi.correction import budget
from inclusive_vi.modelling.cost import Cost
from inclusive_vi.models import Gaussian, SkewNormal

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
    monkeypatch.setattr(budget, "_MOST_CALLS", 2500)


def assert_right_or_untrusted(posterior, reference):
    summary, diagnostics = posterior.summary(), posterior.diagnostics()
    errors = [
        max(abs(summary.loc[name, "mean"] - mean) / sd, abs(summary.loc[name, "sd"] / sd - 1))
        for name, (mean, sd) in reference.items()
    ]
    assert max(errors) < 0.1 if diagnostics.trusted else diagnostics.messages


def test_funnel(short_budget):
    def funnel(z):
        return Normal(0, 3).log_prob(z["v"]) + Normal(0, (z["v"] / 2).exp()).log_prob(z["x"]).sum()

    posterior = ivi.fit(funnel, latents={"v": ONE, "x": ivi.Latent(9)}, max_steps=200)
    assert_right_or_untrusted(posterior, {"v": (0, 3), "x[0]": (0, math.exp(2.25))})


def test_centred_eight_schools(short_budget, posteriors_folder):
    stored = read("eight_schools_noncentered")
    y, sigma = (torch.tensor(stored["data"][name]).double() for name in ("y", "sigma"))

    def centred(z):
        prior = Normal(0, 5).log_prob(z["mu"]) + Cauchy(0, 5).log_prob(z["tau"])
        return (
            prior
            + (Normal(z["mu"], z["tau"]).log_prob(z["theta"]) + Normal(z["theta"], sigma).log_prob(y)).sum()
        )

    posterior = ivi.fit(centred, latents={"mu": ONE, "tau": POSITIVE, "theta": ivi.Latent(8)}, max_steps=200)
    reference = {
        name: (stored["reference"][name]["mean"], stored["reference"][name]["sd"]) for name in ("mu", "tau")
    }
    assert_right_or_untrusted(posterior, reference)


def test_banana(short_budget):
    def banana(z):
        return Normal(0, 10).log_prob(z["x"]) + Normal(0.1 * (z["x"] ** 2 - 100), 1).log_prob(z["y"])

    posterior = ivi.fit(banana, latents={"x": ONE, "y": ONE}, max_steps=200)
    assert_right_or_untrusted(posterior, {"x": (0, 10), "y": (0, 201**0.5)})


@pytest.mark.parametrize(
    ("log_density", "latents", "message"),
    [
        (
            lambda z: torch.logaddexp(-0.5 * (z["x"] - 10) ** 2, -1 - 0.5 * (z["x"] + 10) ** 2),
            ["x"],
            "another mode",
        ),
        (lambda z: Cauchy(0, 1).log_prob(z["x"]), ["x"], "tails"),
        (lambda z: -0.5 * (z["x"] + z["y"]) ** 2, ["x", "y"], "improper"),
        (lambda z: torch.nn.functional.logsigmoid(z["x"]), ["x"], "improper"),
        (lambda z: ((-0.5 * z["x"] ** 2).exp() + 1e-7).log(), ["x"], "improper"),
    ],
    ids=["two modes", "cauchy", "unidentified", "separation", "faint plateau"],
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
    assert shifted.summary().to_numpy() == pytest.approx(plain.summary().to_numpy(), abs=1e-4)
    assert shifted.evidence().estimate - plain.evidence().estimate == pytest.approx(-10_000, abs=1e-4)


def test_good_proposals_on_a_costly_model_get_enough_draws_for_a_verdict(monkeypatch):
    monkeypatch.setattr("inclusive_vi.correction.corrector.count_cost", lambda *_: Cost(0.1, 0.1))
    posterior = ivi.fit(lambda z: -0.5 * z["x"].square().sum(), latents={"x": ivi.Latent((20,))})
    assert posterior.diagnostics().trusted and posterior.diagnostics().correction == "imh"
    assert posterior.fitted.chains.draws[..., 0].numel() <= 4096
