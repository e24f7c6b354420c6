"""What training SL-DAIS gains over mean-field, on a regression whose posterior has a closed form."""

import lightning
import pytest
import torch
from torch.distributions import MultivariateNormal

import inclusive_vi as ivi
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.errors import InclusiveVIWarning
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.objectives import SLDAIS
from inclusive_vi.randomness import Noise
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions

ROWS, FEATURES = 30_000, 8
X = 0.8**0.5 * Noise("common").normal((ROWS, 1)) + 0.2**0.5 * Noise("x").normal((ROWS, FEATURES))
EXTRA = Noise("extra").normal((ROWS,))
DATA = {"x": X, "extra": EXTRA, "y": X.sum(1) + Noise("y").normal((ROWS,))}
PRECISION = X.T @ X + torch.eye(FEATURES)
MEAN_FIELD_GAP = 0.5 * float(PRECISION.diag().log().sum() - PRECISION.logdet())  # 3.2 nats


class Regression(ivi.Model):
    """The learned slope of "extra" changes each row's pull in its own way, which outdates fitted weights."""

    def __init__(self, learned=False):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.tensor(0.3 * learned), requires_grad=learned)

    def latents(self, schema):
        return {"beta": ivi.Latent((FEATURES,))}

    def log_prior(self, z):
        return -0.5 * z["beta"].square().sum()

    def log_likelihood(self, z, data):
        return -0.5 * (data["y"] - data["x"] @ z["beta"] - self.slope * data["extra"]).square()


def started(model, objective, **options):
    dataset, options = as_dataset(DATA), FitOptions(compile=False, stop=False, **options)
    engine = Engine(assemble(model, dataset, "MeanFieldGaussian", objective, options), dataset, options)
    engine.start()
    return engine


def share_closed(parts):
    """Of the gap between log Z and the best mean-field ELBO, less four standard errors."""
    residual = DATA["y"] - parts.target.model.slope.detach() * EXTRA
    posterior = MultivariateNormal(torch.linalg.solve(PRECISION, X.T @ residual), precision_matrix=PRECISION)
    points, log_proposal = parts.objective.draw(parts.target, parts.family, Rows(), 1000, Noise("draws"))
    gaps = log_proposal - posterior.log_prob(points)
    return 1 - float(gaps.mean() + 4 * gaps.std() / len(gaps) ** 0.5) / MEAN_FIELD_GAP


@pytest.mark.parametrize(
    ("anchor", "learned", "surrogate"),
    [(True, False, "random"), (False, False, "random"), (True, True, "random"), (True, True, "neural")],
)
def test_training_closes_half_of_the_mean_field_gap(anchor, learned, surrogate):
    engine = started(Regression(learned), SLDAIS(anchor=anchor, surrogate=surrogate))
    engine.advance(400 if learned and surrogate == "random" else 100)
    fit = engine.snapshot().fitted
    assert bool(fit.approximation.objective.anchor.strength) == (anchor and not learned)
    assert share_closed(fit.approximation) > 0.5
    assert fit.approximation.objective.complaint() is None


def test_a_step_near_zero_closes_nothing_and_is_reported():
    objective = SLDAIS(step_size=1e-4, anchor=False)
    with pytest.warns(InclusiveVIWarning, match="barely moves"):
        posterior = ivi.fit(
            Regression(), DATA, family="MeanFieldGaussian", objective=objective, max_steps=10, patience=5,
            stop=False, correction="none",
        )  # fmt: skip
    assert share_closed(posterior.fitted.approximation) < 0.05
    assert posterior.metrics()["step_size"] == pytest.approx(1e-4, rel=0.9)
    assert any("barely moves" in message for message in posterior.diagnostics().messages)


def force_error(parts):
    """The surrogate's, at draws of the base, as a root mean square in sds of the base."""
    points = parts.family().sample(Noise("points").normal((16, FEATURES))).detach().requires_grad_()
    lacking = parts.target.log_density(points, DATA) - parts.objective.surrogate.density(parts.target)(points)
    return float(
        (torch.autograd.grad(lacking.sum(), points)[0] / PRECISION.diag().sqrt()).square().mean().sqrt()
    )


def test_the_surrogate_follows_a_learned_parameter_and_a_stalled_step_recovers():
    engine = started(Regression(learned=True), SLDAIS(), patience=20)
    parts = engine.approximation
    assert force_error(parts) < 0.05
    with torch.no_grad():
        parts.target.model.slope += 30.0
    engine.carry = engine.update.initial_carry(engine.schedule.rate)
    parts.objective.annealer.set_step_size(1e-4)
    assert force_error(parts) > 3
    engine.advance(20)
    assert force_error(engine.snapshot().fitted.approximation) < 0.2
    assert parts.objective.annealer.step_size > 0.03


def test_the_surrogate_follows_under_a_stock_trainer_too():
    model, objective = Regression(learned=True), SLDAIS(steps=2)
    module = ivi.VariationalModule(model, DATA, family="MeanFieldGaussian", objective=objective, decay=False)
    module._fit.schedule.window_end = 2
    with torch.no_grad():
        module.model.slope += 30.0
    assert force_error(module.approximation) > 3
    module.learning_rate = 1e-6
    lightning.Trainer(max_steps=3, barebones=True).fit(module)
    assert force_error(module.approximation) < 0.2


def test_a_neural_surrogate_learns_and_is_stored_without_rows(tmp_path):
    engine = started(Regression(), SLDAIS(surrogate="neural", steps=2), correction="none")
    engine.advance(5)
    posterior = engine.snapshot()
    assert posterior.fitted.approximation.objective.surrogate.network[-1].weight.any()
    posterior.save(tmp_path / "fit.pt")
    loaded = ivi.load(tmp_path / "fit.pt", model=Regression())
    draws = [each.sample(50, correct=False, seed=1)["beta"] for each in (posterior, loaded)]
    torch.testing.assert_close(*draws)


def test_a_state_without_paces_or_a_lift_means_what_it_did():
    parts = started(Regression(), SLDAIS(anchor=False, surrogate_rows=8)).approximation
    later = ("pace", "lift", "refitted")
    state = {name: value for name, value in parts.state_dict().items() if not name.endswith(later)}
    state["objective.surrogate.log_gains"] = torch.ones(8)
    state["objective.annealer.step_logits"] = torch.tensor([0.25, 0.25]).logit()
    parts.load_state_dict(state)
    objective = parts.objective
    torch.testing.assert_close(objective.surrogate.weights, torch.e * objective.surrogate.first_weights)
    assert objective.annealer.step_size.item() == pytest.approx(0.25)
    assert not objective.refreshes
