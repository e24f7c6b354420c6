"""With many latents in a row, MSC's chains follow the gradient, from the first update."""

import pytest
import torch

from inclusive_vi.data.convert import as_dataset
from inclusive_vi.families import GaussianEncoder
from inclusive_vi.kernels import CIS
from inclusive_vi.models import ProbabilisticPCA, SigmoidBeliefNetwork
from inclusive_vi.objectives import MSC
from inclusive_vi.randomness import Noise
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions

X = Noise("scores").normal((128, 16)) @ Noise("loadings").normal((16, 24)) + Noise("x").normal((128, 24))


def started(model, rows, family=None, objective=None, **options):
    dataset, options = as_dataset({"x": rows.float()}), FitOptions(compile=False, **options)
    engine = Engine(assemble(model, dataset, family, objective or MSC(), options), dataset, options)
    engine.start()
    return engine


def test_a_cold_start_reaches_the_maximum_likelihood():
    model = ProbabilisticPCA(size=16)
    engine = started(model, X, GaussianEncoder(hidden=[]), learning_rate=0.02)
    means = engine.approximation.family.moments({"x": X.float()})[0]
    assert torch.allclose(means.T.cov(), 0.8 * torch.eye(16), atol=0.1), (
        "it starts at the principal components"
    )
    engine.advance(150)
    assert engine.advance(20)["acceptance"] == pytest.approx(0.85, abs=0.05)
    engine.snapshot()
    variances = torch.linalg.eigvalsh(X.T.cov(correction=0))
    best = -0.5 * (variances[8:].log().sum() + 8 * variances[:8].mean().log() + 24 * 2.8379)
    assert best - 1 < model.exact(X)[1].mean() < best


@pytest.mark.parametrize(
    "make, rows", [(lambda: ProbabilisticPCA(size=16), X), (lambda: SigmoidBeliefNetwork(layers=[16]), X > 0)]
)
def test_the_chains_move_at_once_and_those_of_an_earlier_release_go_on_by_cis(make, rows):
    engine = started(make(), rows)
    assert engine.state["log_density"].isneginf().all(), "a chain begins at its row's first visit"
    engine.advance(1)
    first, objective = engine.state["position"].clone(), engine.approximation.objective
    engine.advance(1)
    assert (engine.state["position"] != first).any(-1).float().mean() > 0.5
    objective.set_extra_state(objective.get_extra_state())
    assert not isinstance(objective.kernel, CIS)
    objective.set_extra_state({"fell_back": False})
    assert isinstance(objective.kernel, CIS)
