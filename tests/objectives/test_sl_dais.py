"""Surrogates, the anchor, and SL-DAIS as the default for a large table."""

import logging

import pytest
import torch
from torch.distributions import Normal

import inclusive_vi as ivi
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.models import LinearRegression, LogisticRegression
from inclusive_vi.objectives import DAIS, SLDAIS
from inclusive_vi.objectives.annealed.surrogate_rows import count_classes, sample_rows
from inclusive_vi.randomness import Noise
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.errors.InclusiveVIWarning")


def started(model, data, objective, **options):
    dataset, options = as_dataset(data), FitOptions(**options)
    engine = Engine(assemble(model, dataset, None, objective, options), dataset, options)
    engine.start()
    return engine


class GroupMeans(ivi.Model):
    def latents(self, schema):
        return {"means": ivi.Latent((3,))}

    def log_prior(self, z):
        return Normal(0.0, 5.0).log_prob(z["means"]).sum()

    def predictive(self, z, data):
        return Normal(z["means"][data["group"]], 1.0)


def grouped():
    group = Noise("group").integers(3, (300,))
    return {"group": group, "y": group + Noise("y").normal((300,))}


def test_a_large_table_gets_sl_dais_which_stays_on_the_posterior_and_reads_only_minibatches(caplog):
    x = Noise("x").normal((100_000, 2))
    y = 300 * x[:, 0] + Noise("y").normal((100_000,))
    with caplog.at_level(logging.INFO, "inclusive_vi"):
        engine = started(LinearRegression(noise_scale=1.0, intercept=False), (x, y), None)
    assert "SLDAIS" in caplog.text
    rows, read = engine.dataset.train, []
    gather = rows._gather
    rows._gather = lambda index: read.append(len(index)) or gather(index)
    engine.advance(60)
    assert read == [256] * 60
    parts = engine.snapshot().fitted.approximation
    draws = parts.objective.draw(parts.target, parts.family, Rows(), 2000, Noise("draws"))[0]
    covariance = torch.linalg.inv(x.T @ x)
    standard = (draws - covariance @ x.T @ y) / covariance.diag().sqrt()
    assert standard.mean(0).abs().max() < 0.2
    assert (standard.std(0) - 1).abs().max() < 0.15


def test_the_anchor_makes_a_surrogate_exact_for_a_gaussian_posterior_and_is_off_after_a_cold_start():
    x = Noise("x").normal((500, 3))
    data, objective = (x, 5 * x[:, 0] + Noise("y").normal((500,))), SLDAIS(steps=1, surrogate_rows=2)
    parts = started(LinearRegression(noise_scale=1.0), data, objective).approximation
    guide = parts.objective.anchor.corrected_surrogate(parts.objective.surrogate.density(parts.target))
    points = Noise("points").normal((5, 4))
    difference = guide(points) - parts.target.log_density(points, {"x": data[0], "y": data[1]})
    assert difference.detach().std() < 1e-6
    cold = started(LinearRegression(noise_scale=1.0), data, objective, warm_start=False)
    assert not cold.approximation.objective.anchor.strength


def test_rare_classes_are_represented_and_weights_are_unbiased():
    y = torch.zeros(20_000, dtype=torch.float64)
    y[-3:], y[100:300] = 2, 1
    rows = Rows({"y": y, "index": torch.arange(20_000)})
    classes, totals = count_classes(rows, "y"), []
    assert classes == {0: 19_797, 1: 200, 2: 3}
    for seed in range(100):
        chosen, weights = sample_rows(rows, 128, "y", classes, None, Noise(seed))
        assert len(chosen["index"].unique()) == 128
        assert weights[chosen["y"] == 2].tolist() == [1, 1, 1]
        assert (chosen["y"] == 1).any()
        totals.append(torch.stack([weights[chosen["y"] == label].sum() for label in (0, 1)]))
    totals = torch.stack(totals)
    assert ((totals.mean(0) - torch.tensor([19_797, 200])).abs() < 4 * totals.std(0) / 10).all()


def test_a_coreset_finds_the_few_rows_that_alone_inform_a_coefficient():
    x = Noise("x").normal((4000, 2))
    x[3:, 1] = 0
    objective = SLDAIS(steps=1, surrogate_rows=32, surrogate="coreset")
    parts = started(
        LinearRegression(noise_scale=1.0), (x, Noise("y").normal((4000,))), objective
    ).approximation
    assert (parts.objective.surrogate.batch["x"][:, 1] != 0).any()
    assert parts.objective.surrogate.weights.sum().item() == pytest.approx(4000)


@pytest.mark.parametrize(
    ("options", "moves", "reweighs"),
    [
        ({"surrogate": "kmeans", "two_labels": True}, False, True),
        ({"surrogate": "learned_kmeans"}, True, True),
        ({"surrogate": "coreset", "learn_weights": False}, False, False),
    ],
)
def test_a_surrogate_learns_what_it_was_asked_to(options, moves, reweighs):
    x = Noise("x").normal((300, 2))
    data = (x, (x[:, 0] + Noise("y").normal((300,)) > 0).double())
    engine = started(LogisticRegression(), data, SLDAIS(steps=2, surrogate_rows=8, **options))
    surrogate = engine.approximation.objective.surrogate
    features, weights = surrogate.batch["x"].clone(), surrogate.weights.clone()
    engine.advance(3)
    engine.snapshot()
    assert (not surrogate.batch["x"].equal(features), not surrogate.weights.equal(weights)) == (
        moves,
        reweighs,
    )
    if options.get("two_labels"):
        assert features[:8].equal(features[8:])
        assert surrogate.batch["y"].tolist() == [0] * 8 + [1] * 8


def test_a_saved_posterior_draws_without_its_data_even_in_inference_mode(tmp_path):
    posterior = ivi.fit(GroupMeans(), grouped(), objective=SLDAIS(steps=2, surrogate_rows=16), max_steps=5)
    posterior.save(tmp_path / "fit.pt")
    loaded = ivi.load(tmp_path / "fit.pt", model=GroupMeans())
    with torch.inference_mode():
        again = loaded.sample(50, correct=False, seed=1)
    assert again["means"].equal(posterior.sample(50, correct=False, seed=1)["means"])
    assert ivi.load(tmp_path / "fit.pt").sample(50)["means"].shape == (50, 3)  # stored draws need no code


def test_dais_says_that_it_needs_its_data(tmp_path):
    ivi.fit(GroupMeans(), grouped(), objective=DAIS(steps=1), max_steps=2).save(tmp_path / "fit.pt")
    with pytest.raises(InclusiveVIError, match="data="):
        ivi.load(tmp_path / "fit.pt", model=GroupMeans()).sample(5, correct=False)
