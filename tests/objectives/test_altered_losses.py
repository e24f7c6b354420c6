"""A weight on the KL, extra losses, and a model's parameters under an objective that trains only q."""

import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.distributions import Normal

import inclusive_vi as ivi
from inclusive_vi.objectives import ELBO
from inclusive_vi.randomness import Noise
from tests.lightning.variational.tools import trainer
from tests.training.cases import CASES, engine_for

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore::inclusive_vi.InclusiveVIWarning")
Y = 1 + 2 * Noise("y").normal((40,))


class Noisy(ivi.Model):
    """y ~ N(z[0], 1) with z ~ N(location, I). No row tells anything of z[1]."""

    def __init__(self, per_row=True, learn=False):
        super().__init__()
        self.per_row, self.location = per_row, nn.Parameter(torch.zeros(()), requires_grad=learn)

    def latents(self, schema):
        return {"z": ivi.Latent((2,), per_row=self.per_row)}

    def log_prior(self, z):
        return Normal(self.location, 1.0).log_prob(z["z"]).sum(-1)

    def log_row_prior(self, z, data):
        return self.log_prior(z)

    def predictive(self, z, data):
        return Normal(z["z"][..., 0], 1.0)


def trained(model, objective, updates=200):
    family = ivi.families.GaussianEncoder(hidden=[], covariance="diagonal") if model.per_row else None
    options = {"max_steps": updates, "patience": 30, "learning_rate": 0.05}
    engine = engine_for((model, {"y": Y}, family, objective, options))
    engine.start()
    engine.advance(updates)
    return engine


def notes(engine):
    return " ".join(engine.current().record.notes)


@pytest.mark.parametrize("per_row", [True, False])
def test_a_weighted_kl_gives_the_posterior_of_the_tempered_likelihood(per_row):
    engine = trained(Noisy(per_row), ELBO(draws=16, kl_weight=4.0, kl_warm_up=50))
    mean, sd = engine.current().approximation.family({"y": Y}).gaussian_marginals()
    total, precision = (Y, 1 + 1 / 4) if per_row else (Y.sum(), 1 + 40 / 4)
    assert ((mean[..., 0] - total / 4 / precision) * precision**0.5).abs().max() < 0.1
    assert (sd[..., 0] * precision**0.5 - 1).abs().max() < 0.05
    assert engine.record.history[0]["kl_weight"] == pytest.approx(4 * 5.5 / 50)
    assert "not the model's own: training used a weight of 4 on the KL" in notes(engine)


def test_the_verdict_is_silent_once_a_warm_up_is_over_and_training_settles_only_after_it():
    engine = engine_for((Noisy(False), {"y": Y}, None, ELBO(kl_warm_up=30), {"max_steps": 40}))
    engine.start()
    engine.advance(30 // 2)
    assert "a weight of 0.5 on the KL" in notes(engine) and engine.schedule.level is None
    engine.advance(25)
    assert not notes(engine) and engine.schedule.level is not None


class Pulled(ELBO):
    def extra_losses(self, model, family, z, data, update):
        return {"pull": (update >= 10) * (z["z"][..., 1] - 3).square().mean() / 2}


def test_an_extra_loss_is_descended_logged_and_in_the_verdict():
    engine = trained(Noisy(False), Pulled(), 250)
    posterior = engine.finish()
    assert float(posterior.sample(4000, correct=False)["z"][:, 1].mean()) == pytest.approx(1.5, abs=0.1)
    assert [entry["extra/pull"] > 0 for entry in engine.record.history[:2]] == [False, True]
    assert "the extra losses of Pulled" in str(posterior.diagnostics())


@pytest.mark.parametrize("added", [0.0, 1.0])
def test_the_verdict_says_if_a_modules_subclass_changed_the_loss(added):
    class Own(ivi.VariationalModule):
        def training_step(self, batch, batch_idx):
            return super().training_step(batch, batch_idx) + added

    module = Own(Noisy(False), {"y": Y}, objective=Pulled(), warm_start=False)
    trainer(max_steps=2, accumulate_grad_batches=3).fit(module)
    assert "Pulled" in notes(module._fit) and ("training_step" in notes(module._fit)) == bool(added)


@pytest.fixture(scope="module")
def earlier():
    return trained(Noisy(), ELBO(draws=16)).snapshot()


@pytest.mark.parametrize("stock", [False, True])
def test_both_trainers_log_the_elbos_parts_and_the_optimisers_figures(stock, earlier, tmp_path):
    class Kept(CSVLogger):
        def log_metrics(self, metrics, step=None):
            seen.update({name.removeprefix("train/"): value for name, value in metrics.items()})

    seen = {}
    settings = {"logger": Kept(tmp_path), "log_every_n_steps": 1} | (
        {"gradient_clip_val": 9} if stock else {}
    )
    family = ivi.families.GaussianEncoder(hidden=[], covariance="diagonal")
    options = {"start_from": earlier, "learning_rate": 1e-6, "decay": False, "correction": "none"}
    ivi.fit(Noisy(), {"y": Y}, family=family, objective="IWAE", max_steps=2, trainer=settings, **options)
    # The posterior is N(y / 2, 1 / 2). With one draw for each row, only the ELBO is free of noise.
    assert seen["reconstruction"] - seen["kl"] == pytest.approx(
        Normal(0, 2**0.5).log_prob(Y).mean().item(), abs=0.02
    )
    assert seen["kl"] == pytest.approx((Y**2 / 8).mean().item() + 0.097, abs=0.4)
    assert (seen["active_latents"], seen["learning_rate"]) == (1, pytest.approx(1e-6))
    assert 0 < seen["gradient_norm"] < 0.5


class LogVariance(ivi.objectives.Objective):
    watched = "variance"

    def noise_shapes(self, target, family, rows):
        return {"draws": (16, *target.row_axis(rows), family.noise_size)}

    def forward(self, target, family, state, batch, noise):
        q = family(batch)
        points = q.sample(noise["draws"]).detach()
        variance = (target.log_density(points, batch) - q.log_prob(points)).var(0).mean()
        return ivi.objectives.Step(variance, state, {"variance": variance})


@pytest.mark.parametrize("per_row", [True, False])
def test_an_objective_of_q_alone_leaves_the_parameters_at_their_most_likely(per_row):
    fit = trained(Noisy(per_row, learn=True), LogVariance()).current()
    assert fit.model.location.item() == pytest.approx(Y.mean().item(), abs=0.06)


def test_where_weights_cannot_stand_in_it_is_refused():
    model, rows, *_ = CASES["MSC with CSMC"]()
    engine = engine_for((model, rows, None, LogVariance(), {}))
    with pytest.raises(ivi.InclusiveVIError, match="learns_parameters = True"):
        engine.start()
        engine.advance(1)
