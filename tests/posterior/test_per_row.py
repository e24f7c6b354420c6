"""Predictions for rows never seen, against closed forms, enumeration and simulation."""

import copy
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.distributions import Exponential, LogNormal, Normal, Poisson, constraints

import inclusive_vi as ivi
from inclusive_vi.cli import main
from inclusive_vi.families import GaussianEncoder
from inclusive_vi.models import DeepLatentGaussian, ProbabilisticPCA, SigmoidBeliefNetwork
from inclusive_vi.objectives import ELBO
from inclusive_vi.randomness import Noise

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")

ROOT = Path(__file__).parents[2]
NOISE = Noise("rows")
X = NOISE.normal((1300, 2)) @ NOISE.normal((2, 6)) + 0.7 * NOISE.normal((1300, 6)) + 3
TRAIN, NEW = X[:1000], X[1000:]


def columns(frame, suffix):
    return torch.tensor(frame.filter(regex=f"{suffix}$").to_numpy(np.float64))


@pytest.fixture(scope="module")
def pca():
    return ivi.fit(ProbabilisticPCA(size=2), TRAIN)


def spoiled(posterior, shift=0.0, log_scale=0.0):
    """A copy whose encoder's means are off by `shift` posterior sds, and its sds by a factor."""
    posterior = copy.deepcopy(posterior)
    posterior.fitted.results, sd = {}, posterior.model.exact(NEW)[0].stddev[0].float()
    with torch.no_grad():
        posterior.fitted.approximation.family.head.bias += torch.cat(
            [shift * sd, torch.full((2,), log_scale)]
        )
    return posterior


def test_pca_with_no_tuning_is_exact_on_new_rows(pca):
    (exact, evidence), found = pca.model.exact(NEW), pca.predict(NEW)
    assert ((columns(found, "_mean") - exact.mean) / exact.stddev).abs().max() < 0.1
    assert (columns(found, "_sd") / exact.stddev - 1).abs().max() < 0.1
    assert (columns(found, "log_evidence")[:, 0] - evidence).abs().max() < 0.05
    assert not found["flagged"].any()
    assert pca.diagnostics().trusted and pca.fitted.record.converged


def test_pca_reaches_maximum_likelihood_and_knows_its_evidence(pca):
    spectrum = torch.linalg.eigvalsh(TRAIN.T.cov(correction=0))
    best = -0.5 * (6 * np.log(2 * np.pi * np.e) + spectrum[4:].log().sum() + 4 * spectrum[:4].mean().log())
    total, evidence = float(pca.model.exact(TRAIN)[1].sum()), pca.evidence()
    assert -1e-6 < best - total / 1000 < 0.01
    assert abs(evidence.estimate - total) < 4 * evidence.standard_error < 1
    assert evidence.reliable and evidence.lower < evidence.estimate < evidence.upper
    scores = pca.fitted.score_rows({"x": NEW.float()})[0]
    assert (scores - pca.model.exact(NEW)[1]).abs().max() < 0.05


def test_the_evidence_of_a_sample_of_rows_has_an_error_that_covers_the_whole(pca, monkeypatch):
    monkeypatch.setattr("inclusive_vi.structures.per_row._SURVEYED_ROWS", 200)
    evidence, terms = spoiled(pca).evidence(), pca.model.exact(TRAIN)[1]
    assert abs(evidence.estimate - terms.sum()) < 4 * evidence.standard_error
    assert evidence.standard_error == pytest.approx(1000 * float(terms.std()) * (0.8 / 200) ** 0.5, rel=0.25)


@pytest.mark.parametrize("correct", ["importance", "imh"])
def test_correction_mends_a_poor_encoder(pca, correct):
    poor, rows = spoiled(pca, shift=1.0, log_scale=0.5), NEW[:40]
    exact, evidence = pca.model.exact(rows)
    assert poor.predict(rows)["flagged"].all()
    found = poor.predict(rows, correct=correct, proposals=4000, draws=25)
    assert not found["flagged"].any()
    assert ((columns(found, "_mean") - exact.mean) / exact.stddev).square().mean().sqrt() < 0.06
    assert (columns(found, "_sd") / exact.stddev - 1).square().mean().sqrt() < 0.05
    errors = (columns(found, "log_evidence")[:, 0] - evidence) / columns(found, "_error")[:, 0]
    assert 0.6 < errors.square().mean().sqrt() < 1.4
    white = (columns(found, r"_draw\d+").view(40, 2, 25) - exact.mean[..., None]) / exact.stddev[..., None]
    assert abs(white.mean()) < 0.1 and abs(white.std() - 1) < 0.08


@pytest.mark.parametrize(
    ("fault", "rung"),
    [({}, "none"), ({"shift": 0.5}, "importance"), ({"shift": 9.0, "log_scale": -1}, "annealing")],
)
def test_each_row_leaves_at_the_first_rung_that_is_right(pca, fault, rung):
    posterior, rows = spoiled(pca, **fault), NEW[:12]
    (exact, evidence), found = pca.model.exact(rows), posterior.predict(rows, correct="auto")
    assert found["correction"].mode()[0] == rung and not found["flagged"].any()
    assert ((columns(found, "_mean") - exact.mean) / exact.stddev).abs().max() < 0.1
    assert (columns(found, "_sd") / exact.stddev - 1).abs().max() < 0.1
    scores = posterior.score(rows)
    errors = (columns(scores, "log_evidence")[:, 0] - evidence) / columns(scores, "_error")[:, 0]
    assert errors.abs().max() < 3.5 and scores["log_evidence_error"].max() < 0.06


@pytest.mark.parametrize(
    "fault", [{"log_scale": 0.25}, {"log_scale": 1.5}, {"log_scale": -0.3}, {"shift": 0.25}]
)
def test_an_untrusted_encoders_rows_are_flagged_unless_shown_to_be_right(pca, fault):
    assert spoiled(pca, **fault).predict(NEW)["flagged"].mean() > 0.98


@pytest.mark.parametrize("fault", [{"shift": 0.2}, {"log_scale": -0.2}, {"log_scale": 0.2}, {"shift": 8.0}])
def test_an_encoder_that_is_off_is_not_trusted_even_if_no_row_shows_it(pca, fault):
    assert not spoiled(pca, **fault).diagnostics().trusted


def test_rows_unlike_the_training_rows_are_flagged(pca):
    found = pca.predict(torch.cat([NEW[:5], 300 * NEW[:5], 1e30 * NEW[:1]]))
    assert found["flagged"].tolist() == [False] * 5 + [True] * 6
    with pytest.warns(ivi.InclusiveVIWarning, match="1 of 2 rows are unreliable"):
        pca.sample_rows(torch.stack([NEW[0], 300 * NEW[0]]), 3)
    assert found["reliability"][:5].min() > 0.95 > 0.1 > found["reliability"][5:].max()


def test_a_saved_posterior_needs_no_data(pca, tmp_path):
    pca.save(tmp_path / "pca.pt")
    loaded = ivi.load(tmp_path / "pca.pt")
    pd.testing.assert_frame_equal(loaded.predict(NEW, draws=2), pca.predict(NEW, draws=2))
    pd.testing.assert_frame_equal(loaded.summary(), pca.summary())
    assert loaded.evidence() == pca.evidence()
    assert [picture.name for picture in loaded.pictures()] == ["reconstructions", "samples"]
    # At maximum likelihood the aggregate posterior is the prior.
    for draws in (loaded.sample(3000)["z"], pca.sample(5000)["z"], pca.sample(5000, correct=False)["z"]):
        assert draws.mean(0).abs().max() < 0.12 and (draws.std(0) - 1).abs().max() < 0.1
    assert torch.equal(*(loaded.sample_rows(NEW[:3], 5, seed=1)["z"] for _ in range(2)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draw": 3}, "Did you mean 'draws'"),
        ({"draws": -1}, "draws must be"),
        ({"correct": "nuts"}, "Unknown correct"),
        ({"proposals": 2}, "at least 25"),
        ({"draws": 100, "proposals": 50}, "Raise proposals"),
    ],
)
def test_bad_options_are_refused(pca, options, message):
    with pytest.raises(ivi.InclusiveVIError, match=message):
        pca.predict(NEW, **options)


def test_a_small_belief_network_matches_enumeration():
    noise = Noise("belief")
    causes = (noise.uniform((1200, 3)) < 0.5).double()
    x = (noise.uniform((1200, 9)) < (4 * causes - 2).repeat_interleave(3, 1).sigmoid()).float()
    posterior = ivi.fit(SigmoidBeliefNetwork(layers=[3]), x[:1000])
    model, new = posterior.model, x[1000:]
    states = torch.tensor(list(itertools.product([0.0, 1.0], repeat=3)))
    with torch.no_grad():
        on, top = model.downward[0](2 * states - 1).sigmoid(), model.top_logits.sigmoid()
        joint = (
            new @ on.log().T
            + (1 - new) @ (1 - on).log().T
            + states @ top.log()
            + (1 - states) @ (1 - top).log()
        )
    exact = joint.softmax(1) @ states
    found, corrected = posterior.predict(new), posterior.predict(new, correct="importance", proposals=4000)
    assert (columns(found, "_mean") - exact).abs().max() < 0.05
    assert (columns(corrected, "_mean") - exact).abs().max() < 4.5 * 0.5 / 4000**0.5
    assert (columns(corrected, "log_evidence")[:, 0] - joint.logsumexp(1)).abs().max() < 0.05
    assert joint.logsumexp(1).mean() > 9 * np.log(0.5) + 0.8, "it must have found the causes"
    assert posterior.diagnostics().trusted


class Sensor(ivi.Model):
    """It reads the square of a position, so the posterior has two modes."""

    observed = "x"

    def latents(self, schema):
        return {"position": ivi.Latent(per_row=True)}

    def log_row_prior(self, z, data):
        return Normal(0.0, 1.0).log_prob(z["position"])

    def predictive(self, z, data):
        return Normal(z["position"] ** 2, 0.3)

    def simulation_noise_shape(self, rows):
        return (rows, 2)

    def simulate(self, noise, data):
        return {"position": noise[:, 0]}, {"x": noise[:, 0] ** 2 + 0.3 * noise[:, 1]}


_, READINGS = Sensor().simulate(torch.randn(2000, 2, generator=torch.Generator().manual_seed(0)), {})


def test_a_flow_trained_by_msc_covers_both_modes_and_is_calibrated():
    posterior = ivi.fit(Sensor(), READINGS, family="FlowEncoder")
    truth, rows = posterior.model.simulate(Noise("new").normal((2000, 2)), {})
    draws = posterior.sample_rows(rows, 300)["position"]
    low, high = draws.quantile(torch.tensor([0.05, 0.95]), dim=0)
    assert 0.87 < ((low < truth["position"]) & (truth["position"] < high)).double().mean() < 0.93
    apart = posterior.sample_rows({"x": torch.tensor([1.5, 2.5, 4.0])}, 2000)["position"]
    assert ((apart > 0).double().mean(0) - 0.5).abs().max() < 0.07
    assert (apart.abs() < 0.5).double().mean() < 0.02, "two modes, and not one wide one"
    assert (
        type(posterior.fitted.approximation.objective).__name__ == "MSC" and posterior.diagnostics().trusted
    )


def test_a_lost_mode_that_the_weights_cannot_show_is_caught_by_simulation():
    posterior = ivi.fit(Sensor(), READINGS, objective=ELBO(draws=4), max_steps=400)
    with pytest.warns(ivi.InclusiveVIWarning, match="flags cannot show it"):
        found = posterior.predict({"x": torch.tensor([2.0])})
    assert abs(found["position_mean"][0]) > 1 and found["flagged"][0]
    both = posterior.predict({"x": torch.tensor([2.0])}, correct="auto").iloc[0]
    assert abs(both["position_mean"]) < 0.1 * both["position_sd"] and both["correction"] == "annealing"
    assert not both["flagged"]
    assert "lost a mode" in str(posterior.diagnostics()) and not posterior.evidence().reliable


class Counts(ivi.Model):
    """A positive rate for each row, a covariate, and the observation under "y"."""

    def latents(self, schema):
        return {"rate": ivi.Latent(support=constraints.positive, per_row=True)}

    def log_row_prior(self, z, data):
        return LogNormal(data["x"][:, 0], 0.5).log_prob(z["rate"])

    def predictive(self, z, data):
        return Poisson(z["rate"])


def test_a_constrained_latent_with_a_covariate_matches_quadrature_and_bad_counts_are_named():
    x, y = NOISE.uniform((200, 1)), NOISE.integers(5, (200,))
    posterior = ivi.fit(Counts(), {"x": x, "y": y}, max_steps=100)
    rates = torch.linspace(0.01, 20, 2000, dtype=torch.float64)[:, None]
    chances = (LogNormal(x[:9, 0], 0.5).log_prob(rates) + Poisson(rates).log_prob(y[:9])).softmax(0)
    found = posterior.predict({"x": x[:9], "y": y[:9]}, correct=True, proposals=4000)
    np.testing.assert_allclose(found["rate_mean"], (chances * rates).sum(0), rtol=0.04)
    with pytest.raises(ivi.InclusiveVIError, match=r"Poisson.*'y' holds -2"):
        posterior.predict({"x": x[:2], "y": torch.tensor([1, -2])})
    with pytest.raises(ivi.InclusiveVIError, match=r"Poisson.*'y' holds 0\.5"):
        ivi.fit(Counts(), {"x": x, "y": torch.full((200,), 0.5)})
    with pytest.raises(ivi.InclusiveVIError, match="lacks 'y'"):
        posterior.predict({"x": x})


def test_networks_of_your_own_are_asked_for_on_loading(tmp_path):
    def parts():
        model = DeepLatentGaussian(size=2, decoder=nn.Linear(2, 6))
        return {"model": model, "family": GaussianEncoder(network=nn.Linear(6, 4))}

    posterior = ivi.fit(data=TRAIN[:100], max_steps=5, **parts())
    posterior.save(tmp_path / "own.pt")
    with pytest.raises(ivi.InclusiveVIError, match=r"ivi\.load\(path, (model|family)="):
        ivi.load(tmp_path / "own.pt").predict(NEW)
    pd.testing.assert_frame_equal(
        ivi.load(tmp_path / "own.pt", **parts()).predict(NEW), posterior.predict(NEW)
    )


def test_new_rows_are_matched_by_name_and_keep_their_order_and_ids_across_chunks():
    frame = pd.DataFrame(50 * X.numpy(), columns=list("abcdef")).assign(label=np.arange(1300) % 2)
    frame["key"] = [f"row {number}" for number in range(1300)]
    posterior = ivi.fit(ProbabilisticPCA(), ivi.Table(frame[:300], target="label", id="key"), max_steps=20)
    new = frame[:999:-1]
    standard = (new[list("abcdef")] - frame[:300][list("abcdef")].mean()) / frame[:300][list("abcdef")].std(
        ddof=0
    )
    with torch.no_grad():
        expected = posterior.fitted.approximation.family.moments(
            {"x": torch.tensor(standard.to_numpy().copy())}
        )[0]
    posterior.fitted.chunk_rows = 128
    chunks = list(posterior.predict_chunks(new[["f", "key", "c", "a", "e", "d", "b"]].assign(extra="words")))
    found = pd.concat(chunks)
    assert [len(chunk) for chunk in chunks] == [128, 128, 44]
    assert found["key"].tolist() == new["key"].tolist()
    torch.testing.assert_close(columns(found, "_mean").float(), expected)
    with pytest.raises(ivi.InclusiveVIError, match=r"'b'.*'e'"):
        posterior.predict(new.drop(columns=["b", "e"]))


def test_the_digits_config_logs_images_and_predicts_from_its_checkpoint(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    run, output = tmp_path / "run", tmp_path / "latents.csv"
    config = str(ROOT / "configs" / "digits_amortised.yaml")
    assert (
        main(["--config", config, "--trainer.default_root_dir", str(run), "--trainer.max_steps", "60"]) == 0
    )
    tags = EventAccumulator(str(run)).Reload().Tags()
    assert any("test_log_likelihood" in tag for tag in tags["scalars"])
    assert {"reconstructions", "samples"} <= {tag.rpartition("/")[2] for tag in tags["images"]}
    flags = ["--data.path", "sklearn:digits", "--output", str(output), "--draws", "1", "--proposals", "30"]
    assert main(["predict", "--ckpt_path", str(run / "checkpoints" / "last.ckpt"), *flags]) == 0
    found = pd.read_csv(output)
    assert len(found) == 1797 and found.notna().all().all() and "z[3]_draw0" in found
    assert found["log_evidence"].mean() > -25  # independent pixels score -25.1


class Forgetful(ivi.Model):
    """Without validation the prior is exp(-a) on the whole line, and the encoder fits that posterior."""

    observed = "x"

    def __init__(self, support):
        super().__init__()
        self.support = support

    def latents(self, schema):
        return {"a": ivi.Latent(support=self.support, per_row=True)}

    def log_row_prior(self, z, data):
        return Exponential(1.0).log_prob(z["a"])

    def predictive(self, z, data):
        return Normal(z["a"], 1.0)


@pytest.mark.parametrize("support", [constraints.real, constraints.positive])
def test_a_forgotten_support_is_named(support):
    posterior = ivi.fit(Forgetful(support), {"x": TRAIN[:50, 0] - 2}, max_steps=5)
    assert ("outside the support" in str(posterior.diagnostics())) == (support is constraints.real)
