"""With many latents in a row, MSC opens without its chains."""

import pytest
import torch

import inclusive_vi as ivi
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.kernels import CIS
from inclusive_vi.models import ProbabilisticPCA, SigmoidBeliefNetwork
from inclusive_vi.objectives import ELBO, MSC, RWS
from inclusive_vi.randomness import Noise
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions

X = Noise("scores").normal((128, 16)) @ Noise("loadings").normal((16, 24)) + Noise("x").normal((128, 24))
MODELS = {
    ELBO: (lambda: ProbabilisticPCA(size=16), X),
    RWS: (lambda: SigmoidBeliefNetwork(layers=[16]), X > 0),
}


def started(model, rows, objective, **options):
    dataset, options = as_dataset({"x": rows.float()}), FitOptions(compile=False, **options)
    engine = Engine(assemble(model, dataset, None, objective, options), dataset, options)
    engine.start()
    return engine


@pytest.mark.parametrize("opener", MODELS)
def test_it_learns_with_the_chains_at_rest_and_then_they_move(opener):
    make, rows = MODELS[opener]
    engine = started(make(), rows, MSC(), patience=2)
    objective, first = engine.approximation.objective, engine.state["position"].clone()
    objective.opening = 60
    early, _, late = (engine.advance(20)["log_weight"] for _ in range(3))
    assert type(objective.opener) is opener and late > early + 1
    assert torch.equal(engine.state["position"], first) and engine.schedule.stage == 0
    assert engine.advance(1)["acceptance"] > 0.5 and not torch.equal(engine.state["position"], first)


def test_few_latents_or_a_named_kernel_have_no_opening():
    for size, objective in ((15, MSC()), (16, MSC(CIS(proposals=9)))):
        assert "acceptance" in started(ProbabilisticPCA(size=size), X, objective).advance(1)


def test_a_run_that_ends_in_the_opening_says_so():
    with pytest.warns(ivi.InclusiveVIWarning) as caught:
        ivi.fit(ProbabilisticPCA(size=16), X, max_steps=2, correction="none")
    assert any("within its opening of 2,000 updates" in str(warning.message) for warning in caught)
