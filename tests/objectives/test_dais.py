"""The kinds of DAIS on conjugate linear regression, where the evidence is known."""

import math

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal

import inclusive_vi as ivi
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.errors import InclusiveVIError, InclusiveVIWarning
from inclusive_vi.models import LinearRegression, LogisticRegression, ProbabilisticPCA
from inclusive_vi.objectives import DAIS, NSDAIS, SLDAIS
from inclusive_vi.randomness import Noise
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.options import FitOptions
from inclusive_vi.training.update import Update

ROWS = 40
X = Noise("x").normal((ROWS, 2)) @ torch.tensor([[1.0, 0.8], [0.0, 0.6]], dtype=torch.float64)
Y = X.sum(1) + Noise("y").normal((ROWS,))
COVARIANCE = torch.linalg.inv(X.T @ X + torch.eye(2))
MEAN = COVARIANCE @ X.T @ Y
LOG_Z = float(MultivariateNormal(torch.zeros_like(Y), X @ X.T + torch.eye(ROWS)).log_prob(Y))


def conjugate():
    return LinearRegression(prior_scale=1.0, noise_scale=1.0, intercept=False)


def poorly_started(objective, family="MeanFieldGaussian"):
    """A base that is off centre and blind to the correlation, and a mass and temperatures that are uneven."""
    dataset = as_dataset((X, Y))
    parts = assemble(conjugate(), dataset, family, objective, FitOptions())
    parts.family.start_at(MEAN + 0.1, 1.2 * COVARIANCE.diag().sqrt())
    parts.objective.initialise(parts.target, parts.family, dataset.train, Noise("start"))
    parts.objective.annealer.set_pace(1.0)
    with torch.no_grad():
        parts.objective.annealer.log_mass.copy_(torch.tensor([0.4, -0.3]))
        parts.objective.annealer.log_increments.copy_(torch.linspace(0, 1, parts.objective.steps))
    return parts, dataset.train


def bound(parts, batch, draws=3):
    noise = parts.objective.noise_for(draws, parts.target, parts.family, ROWS, Noise("same"))
    return parts.objective.bound(parts.target, parts.family, batch, noise)[0].detach()


@pytest.mark.parametrize(
    ("objective", "family"),
    [
        (DAIS(steps=4, step_size=0.3), "MeanFieldGaussian"),
        (DAIS(steps=4, step_size=0.3), "StudentT"),
        (SLDAIS(steps=4, step_size=0.3, surrogate_rows=8, batch_size=8), "FullRankGaussian"),
        (SLDAIS(steps=4, step_size=0.1, surrogate_rows=8, batch_size=8, anchor=False), "MeanFieldGaussian"),
        (NSDAIS(steps=4, step_size=0.05, batch_size=20), "MeanFieldGaussian"),
        (NSDAIS(steps=4, step_size=0.1, batch_size=20, fresh_batches=True), "MeanFieldGaussian"),
    ],
)
def test_weights_have_the_evidence_as_their_mean_and_give_the_posterior_mean(objective, family):
    parts, rows = poorly_started(objective, family)
    points, log_weights = parts.propose(rows, 20_000, Noise("draws"))
    weights = (log_weights - LOG_Z).exp()
    error = weights.std() / math.sqrt(len(weights))
    assert error < 0.02
    assert abs(weights.mean() - 1) < 4 * error
    moved = weights[:, None] * (points - MEAN)
    assert (moved.mean(0).abs() < 4 * moved.std(0) / math.sqrt(len(weights))).all()


def test_the_bound_stays_under_the_evidence_and_tightens_with_more_steps():
    gaps = []
    for steps in (2, 8, 32):
        parts, rows = poorly_started(DAIS(steps=steps, step_size=0.2))
        log_weights = parts.propose(rows, 4000, Noise("draws"))[1]
        gaps.append((LOG_Z - float(log_weights.mean()), float(log_weights.std()) / math.sqrt(4000)))
    for (wider, first_error), (tighter, second_error) in zip(gaps, [*gaps[1:], (0.0, 0.0)], strict=True):
        assert wider - tighter > 3 * math.hypot(first_error, second_error)


def test_training_closes_most_of_the_gap_that_the_base_leaves():
    posterior = ivi.fit(
        conjugate(), (X, Y), family="MeanFieldGaussian", objective=DAIS(steps=6, draws=64), max_steps=120,
        learning_rate=0.05, stop=False,
    )  # fmt: skip
    precision = torch.linalg.inv(COVARIANCE)
    best_mean_field_gap = 0.5 * float(precision.diag().log().sum() - precision.logdet())
    assert 0 < LOG_Z - posterior.evidence().lower < 0.7 * best_mean_field_gap
    assert LOG_Z - posterior.base().evidence().lower > 0.9 * best_mean_field_gap


@pytest.mark.parametrize("anchor", [False, True])
def test_a_surrogate_of_every_row_at_weight_one_is_dais(anchor):
    plain, rows = poorly_started(DAIS(step_size=0.3))
    surrogate, _ = poorly_started(SLDAIS(step_size=0.3, surrogate_rows=ROWS, batch_size=ROWS, anchor=anchor))
    assert (surrogate.objective.surrogate.weights == 1).all()
    torch.testing.assert_close(bound(surrogate, rows.take()), bound(plain, rows.take()))


@pytest.mark.parametrize("anchor", [False, True])
def test_the_minibatch_bound_averages_to_the_full_one(anchor):
    parts, rows = poorly_started(SLDAIS(steps=2, surrogate_rows=8, batch_size=8, anchor=anchor))
    assert bool(parts.objective.anchor.strength) == anchor
    estimates = torch.stack([bound(parts, batch) for batch in rows.chunks(8)])
    torch.testing.assert_close(estimates.mean(0), parts.propose(rows, 3, Noise("same"))[1])
    assert (estimates.std(0).mean() < 2) == anchor


def test_naive_subsampling_scores_on_rows_that_did_not_steer():
    parts, rows = poorly_started(NSDAIS(steps=2, batch_size=8, fresh_batches=True, step_size=0.2))
    assert parts.objective.rows_per_update == 24
    noise = parts.objective.noise_for(3, parts.target, parts.family, 24, Noise("same"))
    results = [
        parts.objective.bound(
            parts.target, parts.family, rows.take(torch.cat([torch.arange(16), last])), noise
        )
        for last in torch.arange(ROWS).split(8)
    ]
    path = results[0][1]
    exact = parts.target.log_density(path.end, rows.take()) - path.log_proposal
    torch.testing.assert_close(torch.stack([estimate for estimate, _ in results]).mean(0), exact)


@pytest.mark.parametrize(
    "objective",
    [
        DAIS(steps=2, draws=2),
        NSDAIS(steps=2, draws=2, batch_size=10),
        SLDAIS(
            steps=2, draws=2, batch_size=10, surrogate_rows=3, surrogate="learned_kmeans", two_labels=True
        ),
    ],
)
def test_gradients_pass_gradcheck(objective):
    dataset = as_dataset((X, (Y > 0).double()))
    parts = assemble(LogisticRegression(intercept=False), dataset, None, objective, FitOptions())
    parts.family.start_at(torch.tensor([1.0, 0.7], dtype=torch.float64), torch.full((2,), 0.4).double())
    parts.objective.initialise(parts.target, parts.family, dataset.train, Noise("start"))
    update, batch = Update(parts), dataset.train.take(slice(0, parts.objective.rows_per_update))
    noise = parts.objective.noise_for(2, parts.target, parts.family, ROWS, Noise("same"))

    def loss(parameters):
        return torch.func.functional_call(parts, update.named(parameters), ("forward", {}, batch, noise)).loss

    parameters = update.initial_carry(0.0)["parameters"]
    assert torch.autograd.gradcheck(
        loss, (parameters + 0.1 * Noise("off").normal(parameters.shape)).requires_grad_()
    )


def test_per_row_weights_have_each_rows_evidence_as_their_mean():
    class Means(ivi.Model):
        def latents(self, schema):
            return {"mean": ivi.Latent(per_row=True)}

        def log_row_prior(self, z, data):
            return Normal(0.0, 1.0).log_prob(z["mean"])

        def predictive(self, z, data):
            return Normal(z["mean"], 1.0)

    dataset = as_dataset({"y": Y[:5] / 2})
    parts = assemble(
        Means(), dataset, "GaussianEncoder", DAIS(steps=4, step_size=0.3), FitOptions(dtype="float64")
    )
    parts.objective.initialise(parts.target, parts.family, dataset.train, Noise("start"))
    batch = dataset.train.take()
    with torch.inference_mode():
        points, log_proposal = parts.objective.draw_rows(
            parts.target, parts.family, batch, 8000, Noise("draws")
        )
        log_weights = parts.target.log_density(points, batch) - log_proposal
    weights = (log_weights - Normal(0.0, math.sqrt(2)).log_prob(batch["y"])).exp()
    assert ((weights.mean(0) - 1).abs() < 4 * weights.std(0) / math.sqrt(8000)).all()


def test_diverging_trajectories_are_skipped_and_many_stop_the_run():
    wild = DAIS(steps=6, step_size=30.0, max_step_size=40.0)
    with pytest.raises(InclusiveVIError, match=r"100% of the updates.*step size"):
        ivi.fit(conjugate(), (X, Y), objective=wild, patience=3)


def test_a_diverged_draw_is_finite_and_has_no_weight():
    parts, rows = poorly_started(DAIS(steps=6, max_step_size=1.0))
    with torch.no_grad():
        parts.objective.annealer.log_mass.fill_(-12.0)
    points, log_weights = parts.propose(rows, 10, Noise("draws"))
    assert (points - MEAN).abs().max() < 2
    assert log_weights.isneginf().all()


def test_a_model_without_second_derivatives_is_refused():
    def log_density(z):
        return -torch.cdist(z["a"][None], X, p=3).square().mean()

    with pytest.raises(InclusiveVIError, match="second derivatives"):
        ivi.fit(log_density, latents={"a": ivi.Latent((2,))}, objective=DAIS(steps=2), warm_start=False)


def test_sizes_beyond_the_data_are_clamped_with_a_note():
    with pytest.warns(InclusiveVIWarning) as notes:
        parts, _ = poorly_started(SLDAIS(steps=1))
    assert {str(note.message).split()[0] for note in notes} == {"batch_size", "surrogate_rows"}
    assert parts.objective.batch_size is None
    assert len(parts.objective.surrogate.weights) == ROWS


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: DAIS(steps=0), "steps must be"),
        (lambda: DAIS(step_size=2.0), "between 0 and max_step_size"),
        (lambda: SLDAIS(surrogate="k-means"), "Did you mean 'kmeans'"),
        (lambda: poorly_started(DAIS(batch_size=8)), "use SLDAIS"),
        (lambda: poorly_started(SLDAIS(surrogate_rows=8, batch_size=8, two_labels=True)), "two classes"),
        (lambda: poorly_started("SemiDAIS"), "both shared and per-row"),
        (
            lambda: ivi.fit(lambda z: -(z["a"] ** 2), latents={"a": ivi.Latent()}, objective="SLDAIS"),
            "Use DAIS",
        ),
        (lambda: ivi.fit(ProbabilisticPCA(), {"x": X.repeat(1, 6)}, objective="NSDAIS"), "Use DAIS"),
    ],
)
def test_what_cannot_work_is_refused(attempt, message):
    with pytest.raises(InclusiveVIError, match=message):
        attempt()
