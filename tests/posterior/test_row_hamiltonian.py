"""Correction by HMC from an encoder, on probabilistic PCA with too many latents for importance weights."""

import numpy as np
import pytest
import torch

import inclusive_vi as ivi
from inclusive_vi.models import ProbabilisticPCA, SigmoidBeliefNetwork
from inclusive_vi.randomness import Noise

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")

NOISE, SIZE = Noise("many latents"), 12
X = NOISE.normal((330, SIZE)) @ NOISE.normal((SIZE, 20)) + NOISE.normal((330, 20))
TRAIN, NEW = X[:300], X[300:]


def columns(frame, suffix):
    return torch.tensor(frame.filter(regex=f"{suffix}$").to_numpy(np.float64))


@pytest.fixture(scope="module")
def rough():
    """The model has learned something, and its encoder gives the prior for every row."""
    posterior = ivi.fit(
        ProbabilisticPCA(size=SIZE), TRAIN, objective="ELBO", max_steps=150, correction="none"
    )
    fit = posterior.fitted
    fit.results, fit.correction = {}, "auto"
    for parameter in fit.approximation.family.head.parameters():
        torch.nn.init.zeros_(parameter)
    return posterior


def test_moments_evidence_and_draws_are_right_where_importance_weights_fail(rough):
    exact, evidence = rough.model.exact(NEW)
    assert rough.predict(NEW, correct="importance")["flagged"].all()
    found = rough.predict(NEW, correct="hmc", draws=50)
    assert not found["flagged"].any()
    assert ((columns(found, "_mean") - exact.mean) / exact.stddev).abs().max() < 0.1
    assert (columns(found, "_sd") / exact.stddev - 1).abs().max() < 0.1
    errors = (columns(found, "log_evidence")[:, 0] - evidence) / columns(found, "evidence_error")[:, 0]
    assert errors.abs().max() < 4.5 and errors.std() > 0.5 and found["log_evidence_error"].max() < 0.2
    draws = columns(found, r"draw\d+").view(len(NEW), SIZE, 50).movedim(-1, 0)
    assert float(((draws - exact.mean) / exact.stddev).square().mean()) == pytest.approx(1, abs=0.08)


def test_the_verdict_says_which_correction_can_be_trusted(rough, tmp_path):
    diagnostics = rough.diagnostics()
    assert not diagnostics.trusted and diagnostics.trusted_with == "hmc"
    assert "Trusted with correct='hmc'" in str(diagnostics)
    rough.save(tmp_path / "fit.pt")
    assert ivi.load(tmp_path / "fit.pt").diagnostics().trusted_with == "hmc"


def test_rows_whose_chains_stay_in_separate_modes_are_flagged(monkeypatch):
    monkeypatch.setattr("inclusive_vi.policy.POLICY.unit_calls", 1000)

    class Squared(ivi.Model):
        observed = "x"

        def latents(self, schema):
            return {"z": ivi.Latent(per_row=True)}

        def log_row_prior(self, z, data):
            return -0.5 * z["z"] ** 2

        def predictive(self, z, data):
            return torch.distributions.Normal(z["z"] ** 2, 0.1)

    rows = {"x": NOISE.normal((64,)) ** 2}
    posterior = ivi.fit(Squared(), rows, max_steps=1, learning_rate=1e-9, correction="none")
    assert posterior.predict({"x": torch.tensor([-0.1, 2.0])}, correct="hmc")["flagged"].tolist() == [
        False,
        True,
    ]


def test_discrete_latents_are_refused():
    bits = (TRAIN > 0).float()
    posterior = ivi.fit(SigmoidBeliefNetwork(layers=[3]), bits, max_steps=2)
    with pytest.raises(ivi.InclusiveVIError, match=r"discrete.*correct='importance'"):
        posterior.predict(bits[:2], correct="hmc")


def test_auto_goes_on_to_hmc_and_the_score_has_an_honest_error(rough):
    exact, evidence = rough.model.exact(NEW)
    found, scores = rough.predict(NEW[:4], correct="auto"), rough.score(NEW)
    assert set(found["correction"]) == {"hmc"} and not found["flagged"].any()
    assert ((columns(found, "_mean") - exact.mean[:4]) / exact.stddev[:4]).abs().max() < 0.1
    errors = (columns(scores, "log_evidence")[:, 0] - evidence) / columns(scores, "_error")[:, 0]
    assert errors.abs().max() < 3.5 and errors.std() > 0.5 and scores["log_evidence_error"].max() < 0.15


@pytest.mark.parametrize("stages", [(), (16,)], ids=["bridge", "annealed bridge"])
def test_metropolis_moves_of_bits_match_enumeration(monkeypatch, stages):
    """The encoder knows nothing, and so few proposals that they cannot mend that."""
    monkeypatch.setattr("inclusive_vi.policy.POLICY.proposals", (32, 40, 48))
    monkeypatch.setattr("inclusive_vi.sampling.markov._STAGES", stages)
    monkeypatch.setattr("inclusive_vi.structures.unit_ladder._Chains.bridge_draws", 32 if stages else 512)
    bits, states = (TRAIN > 0).float(), torch.cartesian_prod(*[torch.tensor([0.0, 1.0])] * 10)
    posterior = ivi.fit(SigmoidBeliefNetwork(layers=[10]), bits, max_steps=0, correction="none")
    new = {"x": bits[:6]}
    with torch.no_grad():
        posterior.model.downward[0].weight.copy_(0.5 * Noise("weights").normal((20, 10)))
        joint = posterior.fitted.target.log_density(states[:, None].expand(-1, 6, -1), new)
    scores = posterior.score(new)
    errors = (columns(scores, "log_evidence")[:, 0] - joint.logsumexp(0)) / columns(scores, "_error")[:, 0]
    assert errors.abs().max() < 3.5 and scores["log_evidence_error"].max() < 0.15
    if not stages:
        found = posterior.predict(new, correct="auto")
        assert set(found["correction"]) == {"metropolis"} and not found["flagged"].any()
        assert (columns(found, "_mean") - joint.softmax(0).T @ states).abs().max() < 0.05
