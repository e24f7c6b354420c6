"""Training on simulations, of a normal mean whose posterior is N(sum(y) / 3, 1 / 3)."""

import math

import pytest
import torch
from torch.distributions import Cauchy, Normal, Poisson

import inclusive_vi as ivi
from inclusive_vi.data import Simulations
from inclusive_vi.families import FlowEncoder, GaussianEncoder
from inclusive_vi.modelling.simulated import disagreement, fresh_pairs
from inclusive_vi.randomness import Noise
from inclusive_vi.training.assembly import assemble
from tests.families.test_structured_encoder import Mixture
from tests.training.cases import OPTIONS, engine_for, traced


class Mean(ivi.Model):
    prior = Normal(0.0, 1.0)

    def latents(self, schema):
        return {"mu": ivi.Latent(per_row=True)}

    def log_row_prior(self, z, data):
        return self.prior.log_prob(z["mu"])

    def predictive(self, z, data):
        return Normal(z["mu"][:, None].expand(-1, 2), 1.0)


def draw(count, sd=1.0, shift=0.0, prior=Mean.prior):
    mu = prior.sample((count,))
    return {"mu": mu}, {"y": mu[:, None] + shift + sd * torch.randn(count, 2)}


def started(simulations, model=None, family=None, **options):
    engine = engine_for((model or Mean(), simulations, family or GaussianEncoder(hidden=[]), None, options))
    engine.start()
    return engine


def test_fresh_pairs_give_the_posterior_and_leave_the_global_generator_alone():
    before = torch.get_rng_state()
    engine = started(Simulations(draw), learning_rate=0.03, patience=30)
    engine.advance(120)
    assert torch.equal(torch.get_rng_state(), before) and not engine.state
    seen = torch.cat(
        [engine.feed.batch(update)[0]["y"] for update in range(40)] + [engine.dataset.train.take()["y"]]
    )
    assert len(seen.unique(dim=0)) == len(seen)
    assert not torch.equal(started(Simulations(draw), seed=4).feed.batch(0)[0]["y"], seen[:384])
    found = engine.snapshot().predict({"y": [[0.0, -1.0], [2.0, 1.0]]})
    assert found["mu_mean"].tolist() == pytest.approx([-1 / 3, 1], abs=0.03)
    assert found["mu_sd"].tolist() == pytest.approx([3**-0.5] * 2, abs=0.03)


def test_a_fixed_number_are_drawn_once_and_their_chains_start_at_their_own_latents():
    made = []
    engine = started(Simulations(lambda count: made.append(draw(count)) or made[-1], 200))
    assert torch.equal(engine.state["position"][0, :, 0], made[0][0]["mu"][20:])
    engine.advance(3)
    points, rows = fresh_pairs(engine.approximation.target, engine.dataset.train, 50, Noise(0))
    assert len(made) == 1 and list(rows) == ["y"]
    assert torch.equal(points[:, 0].sort().values, made[0][0]["mu"][:20].sort().values)


def test_overflows_and_errors_are_dropped_and_counted():
    def overflowing(count):
        latents, rows = draw(count)
        return latents, {"y": rows["y"].double().where(torch.rand(count, 1) > 0.2, 1e300)}

    def raising(count):
        Poisson(torch.where(torch.rand(count) < 0.01, math.nan, 1.0)).sample()
        return draw(count)

    engine = started(Simulations(overflowing))
    statistics = engine.advance(3)
    assert statistics["skipped"] == 0 and statistics["dropped"] == pytest.approx(0.2, abs=0.02)
    assert "simulations overflowed" in engine.record.notes[0]
    dataset = Simulations(raising, 500).load()
    assert dataset.train.count == 450 and "raised an error" in dataset.notes[0]


def test_heavy_tails_in_the_latent_and_the_rows_are_learned():
    model = Mean()
    model.prior = Cauchy(0.0, 1.0)
    family = FlowEncoder(hidden=[16], layers=1, bins=2)
    engine = started(Simulations(lambda count: draw(count, prior=model.prior)), model, family, patience=25)
    engine.advance(250)
    y = torch.tensor([[-300.0], [3.0], [40.0]]).expand(3, 2)
    points, log_q = (q := engine.snapshot().fitted.approximation.family({"y": y})).draw(
        torch.linspace(-2, 2, 21)[:, None, None].expand(-1, 3, 1)
    )
    assert engine.record.skipped == 0 and (points.median(0).values / y[:, :1] - 1).abs().max() < 0.35
    grid = torch.linspace(-8, 8, 4001).sinh()
    assert torch.trapezoid(
        q.log_prob(grid[:, None, None].expand(-1, 3, 1)).exp(), grid, dim=0
    ).tolist() == pytest.approx([1] * 3, abs=0.02)
    torch.testing.assert_close(q.log_prob(points), log_q, atol=0.01, rtol=0)


def other_classes(count):
    latents, rows = Mixture().draw(2 * count)
    kept = (torch.rand(2 * count) + (latents["kind"] == 0)).argsort(descending=True)[:count]
    return tuple({name: tensor[kept] for name, tensor in part.items()} for part in (latents, rows))


@pytest.mark.parametrize(
    ("model", "function", "message"),
    [
        (Mean(), draw, None),
        (Mixture(), Mixture().draw, None),
        (Mean(), lambda count: draw(count, sd=1.25), "less probable"),
        (Mean(), lambda count: draw(count, shift=0.25), "puts 'mu' above"),
        (Mixture(), other_classes, "above"),
    ],
)
def test_a_simulator_that_differs_from_the_model_is_said_to(model, function, message):
    dataset = traced(Simulations(function))
    parts = assemble(model, dataset, None, None, OPTIONS)
    found = disagreement(parts.target, dataset.train, parts.noise(0))
    assert found is None if message is None else message in found


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda count: draw(count)[1], {}, "two dicts"),
        (lambda count: draw(5), {}, "gave 'mu' the shape"),
        (lambda count: ({"nu": torch.randn(count)}, draw(count)[1]), {}, "the latent 'mu'"),
        (lambda count: draw(count, sd=math.nan), {}, "'y' was NaN or infinite in every"),
        (draw, {"objective": ivi.objectives.MSC("CIS")}, "no kernel"),
        (draw, {"model": "LinearRegression"}, "per_row=True|needs 'x'"),
    ],
)
def test_what_cannot_work_is_refused(function, options, message):
    with pytest.raises(ivi.InclusiveVIError, match=message):
        ivi.fit(**{"model": Mean(), "data": Simulations(function)} | options)
