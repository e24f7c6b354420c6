"""Semi-DAIS and its posterior on robust regression, whose per-row latents integrate out exactly."""

import math

import pytest
import torch
from scipy import stats

import inclusive_vi as ivi
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.row_integrals import conditional, weighted_nodes
from inclusive_vi.models import RobustRegression
from inclusive_vi.objectives import SemiDAIS
from inclusive_vi.randomness import Noise
from inclusive_vi.structures import marginal_problem, mixed
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.options import FitOptions
from inclusive_vi.training.warm_start import integrated_rows as mixed_start
from inclusive_vi.training.warm_start import warm_start

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.errors.InclusiveVIWarning")

ROWS, DEGREES = 40, 3.0
X = Noise("x").normal((ROWS, 1))
Y = X[:, 0] + 0.5 * torch.as_tensor(stats.t(DEGREES).rvs(ROWS, random_state=0))
Y[0] += 30
SHARED = torch.tensor([[0.0, 1.0, math.log(0.5)]], dtype=torch.float64)
EXACT = torch.as_tensor(stats.t(DEGREES, X[:, 0], 0.5).logpdf(Y))


def model(scale_mixture=True):
    return RobustRegression(degrees_of_freedom=DEGREES, scale_mixture=scale_mixture)


def assembled(objective=None):
    dataset = as_dataset((X, Y))
    return assemble(model(), dataset, None, objective, FitOptions()), dataset.train.take()


@pytest.fixture(scope="module")
def fitted():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mixed, "_CHECKED_UNITS", 2)
        patch.setattr(marginal_problem, "_MOST_DRAWS", 6400)
        options = {
            "family": "StudentT",
            "max_steps": 30,
            "learning_rate": 0.01,
        }  # tails that bound the weights
        return ivi.fit(model(), (X, Y), objective=SemiDAIS(steps=2), **options)


@pytest.fixture(scope="module")
def oracle():
    return ivi.fit(model(scale_mixture=False), (X, Y))


def test_the_rows_integrate_out_to_the_student_density(oracle):
    parts, batch = assembled()
    log_weights = weighted_nodes(*conditional(parts.target, SHARED, batch), Noise("nodes"))[1]
    torch.testing.assert_close(log_weights.logsumexp(0)[0], EXACT, atol=3e-3, rtol=0)
    torch.testing.assert_close(oracle.fitted.target.log_likelihood(SHARED, batch)[0], EXACT)


def test_the_lattice_is_unbiased_in_several_correlated_dimensions():
    covariance = torch.tensor([[4.0, 1.0], [1.0, 1.0]], dtype=torch.float64)
    normal = torch.distributions.MultivariateNormal(torch.tensor([20.0, -3.0]).double(), covariance)
    totals = (
        weighted_nodes(normal.log_prob, torch.zeros(1000, 1, 2).double(), Noise("nodes"))[1]
        .logsumexp(0)
        .exp()
    )
    assert abs(totals.mean() - 1) < 4 * totals.std() / math.sqrt(1000) < 0.1


def row_gaps(parts, batch, draws, source):
    noise = parts.objective.noise_for(draws, parts.target, parts.family, ROWS, source)
    return EXACT - parts.objective.anneal_rows(parts.target, SHARED.expand(draws, -1), batch, noise)[0]


def test_the_bound_lies_between_mean_field_and_the_oracle_and_improves_with_steps():
    shape = (DEGREES + 1) / 2  # a row's precision is Gamma; this is the best Gaussian's gap in its logarithm
    mean_field_gap = (
        math.lgamma(shape) - (shape - 0.5) * math.log(shape) + shape - 0.5 * math.log(2 * math.pi)
    )
    gaps = [(mean_field_gap, 0.0)]
    for steps in (3, 9):
        parts, batch = assembled(SemiDAIS(steps=steps))
        optimizer = torch.optim.Adam(parts.objective.parameters(), 0.05)
        for update in range(40):
            optimizer.zero_grad()
            row_gaps(parts, batch, 50, Noise(update)).mean().backward()
            optimizer.step()
        with torch.no_grad():
            gap = row_gaps(parts, batch, 1000, Noise("fresh"))
        gaps.append((float(gap.mean()), float(gap.std()) / math.sqrt(gap.numel())))
    for (wider, first_error), (tighter, second_error) in zip(gaps, [*gaps[1:], (0.0, 0.0)], strict=True):
        assert wider - tighter > 3 * math.hypot(first_error, second_error)


def test_gradients_through_the_rows_pass_gradcheck():
    parts, batch = assembled(SemiDAIS(steps=2))
    noise = parts.objective.noise_for(1, parts.target, parts.family, ROWS, Noise("draws"))
    assert torch.autograd.gradcheck(
        lambda shared: parts.objective.anneal_rows(parts.target, shared, batch, noise)[0].sum(),
        SHARED.clone().requires_grad_(),
    )


def test_the_corrected_posterior_and_the_evidence_match_the_oracles(fitted, oracle):
    ours, theirs = fitted.summary(), oracle.summary()
    assert fitted.diagnostics().correction == "imh"
    assert (
        (ours["mean"] - theirs["mean"]).abs() < 4 * (ours["mcse"] ** 2 + theirs["mcse"] ** 2) ** 0.5
    ).all()
    centre = torch.tensor(theirs["mean"].to_numpy()[:2])
    spread, exact_spread = (fit.expect(lambda z: (z["beta"] - centre) ** 2) for fit in (fitted, oracle))
    error = spread.standard_error.hypot(exact_spread.standard_error)
    assert ((spread.value - exact_spread.value).abs() < 4 * error).all()
    assert (error < 0.05 * exact_spread.value).all()
    evidence, exact = fitted.evidence(), oracle.evidence()
    assert abs(evidence.estimate - exact.estimate) < 4 * math.hypot(
        evidence.standard_error, exact.standard_error
    )
    assert evidence.lower < exact.lower


def test_rows_have_their_conditional_gamma_posterior(fitted):
    draws = fitted.sample_rows(count=500)
    residuals = (Y - draws["beta"][:, :1] - draws["beta"][:, 1:] * X[:, 0]) / draws["sigma"][:, None]
    standard = (draws["precision"] * (DEGREES + residuals**2) / 2).flatten()
    assert stats.kstest(standard.numpy(), stats.gamma((DEGREES + 1) / 2).cdf).pvalue > 1e-3
    assert fitted.sample_rows({"x": X[:3], "y": Y[:3]}, 5, correct=False)["precision"].shape == (5, 3)


def test_predictions_and_scores_match_the_oracles_after_loading(fitted, oracle, tmp_path):
    fitted.save(tmp_path / "fit.pt")
    loaded, batch = ivi.load(tmp_path / "fit.pt"), {"x": X[1:20], "y": Y[1:20]}
    ours, theirs = loaded.predict({"x": batch["x"]}), oracle.predict({"x": batch["x"]})
    assert (ours["mean"] - theirs["mean"]).abs().max() < 0.05
    assert (ours["q95"] - ours["q05"]).mean() == pytest.approx(
        (theirs["q95"] - theirs["q05"]).mean(), rel=0.08
    )
    torch.testing.assert_close(
        loaded.fitted.score_rows(batch)[0], oracle.fitted.score_rows(batch)[0], atol=0.1, rtol=0
    )
    with pytest.raises(InclusiveVIError, match="needs rows"):
        loaded.sample_rows()


@pytest.mark.parametrize(("terms", "message"), [(1, "too many rows"), (10**6, "q misses part")])
def test_what_could_not_be_corrected_is_not_trusted(monkeypatch, terms, message):
    monkeypatch.setattr(marginal_problem, "_WEIGHED_TERMS", terms)
    monkeypatch.setattr(mixed, "_BOUND_TERMS", 1)
    diagnostics = ivi.fit(model(), (X, 9 + Y), max_steps=0, warm_start=False, correction="imh").diagnostics()
    assert not diagnostics.trusted
    assert message in diagnostics.messages[0]


def test_weighing_stops_after_a_trial_that_already_fails(monkeypatch):
    monkeypatch.setattr(marginal_problem, "_TRIAL_TERMS", 1)
    monkeypatch.setattr(mixed, "_BOUND_TERMS", 1)
    diagnostics = ivi.fit(model(), (X, 9 + Y), max_steps=0, warm_start=False, correction="imh").diagnostics()
    assert "256 draws are worth" in diagnostics.messages[0]


def test_the_warm_start_reaches_the_posterior_of_all_rows_and_not_a_samples(monkeypatch):
    monkeypatch.setattr(mixed_start, "_SEARCH_ROWS", 30)
    x = Noise("many x").normal((1000, 1))
    y = x[:, 0] + torch.as_tensor(stats.t(DEGREES).rvs(1000, random_state=1))
    families = []
    for mixture in (True, False):
        dataset = as_dataset((x, y))
        parts = assemble(model(mixture), dataset, None, None if mixture else "ELBO", FitOptions())
        warm_start(parts, dataset.train, Noise("start"))
        families.append(parts.family)
    ours, exact = families
    assert (exact.inverse_factor @ (ours.centre - exact.centre)).abs().max() < 0.2
    torch.testing.assert_close(ours.factor.norm(dim=1), exact.factor.norm(dim=1), rtol=0.1, atol=0)


def test_a_failed_check_withdraws_the_trust_and_the_evidence(fitted, monkeypatch):
    monkeypatch.setattr(mixed, "_BOUND_TERMS", 1)
    monkeypatch.setattr(mixed, "_CHECKED_UNITS", 2)
    chains = fitted.fitted.chains
    weighed = chains.points.flatten(0, 1)[:, None], chains.log_weights.flatten()[:, None]
    monkeypatch.setattr(mixed.MarginalProblem, "propose", lambda self, count, noise: weighed)

    @torch.no_grad()
    def verdict():
        results = fitted.fitted._analyse()
        return results["diagnostics"]["trusted"], results["evidence"]["reliable"]

    assert verdict() == (True, True)
    monkeypatch.setattr(fitted.fitted.target, "learns", True)
    assert verdict() == (False, False)
