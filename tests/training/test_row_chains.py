"""MSC keeps a chain for each row, wherever the shuffle puts that row."""

import pytest
import torch
from torch.distributions import Normal

import inclusive_vi as ivi
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.families import GaussianEncoder
from inclusive_vi.kernels import CIS, ParallelIMH
from inclusive_vi.objectives import MSC
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions

ROWS, BATCH = 23, 5
X = torch.linspace(-2, 2, ROWS)[:, None]


class Sharp(ivi.Model):
    """Each row's posterior lies within about 0.02 of its own x, and neighbours are 0.18 apart."""

    observed = "x"

    def latents(self, schema):
        return {"z": ivi.Latent((1,), per_row=True)}

    def log_row_prior(self, z, data):
        return Normal(0.0, 1.0).log_prob(z["z"]).sum(1)

    def predictive(self, z, data):
        return Normal(z["z"], 0.02)


def started(kernel):
    # The encoder stays at the prior, so only a chain's memory can keep it near its row.
    dataset, options = (
        as_dataset(X),
        FitOptions(learning_rate=1e-12, stop=False, max_steps=10**4, compile=False),
    )
    parts = assemble(Sharp(), dataset, GaussianEncoder(hidden=[]), MSC(kernel, batch_size=BATCH), options)
    engine = Engine(parts, dataset, options)
    engine.start()
    return engine


@pytest.mark.parametrize("kernel", [CIS(proposals=30, chains=2), ParallelIMH(chains=3)])
def test_an_update_moves_only_its_own_rows_chains_and_each_from_its_own_state(kernel):
    engine, orders = started(kernel), []
    for update in range(15):
        rows = engine.feed.batch(update)[0]["row"]
        before = engine.state["position"].clone()
        engine.advance(1)
        after = engine.state["position"]
        others = torch.ones(ROWS, dtype=torch.bool).index_fill(0, rows, False)
        assert torch.equal(after[:, others], before[:, others])
        assert ((after - X).abs() <= (before - X).abs() + 0.08).all()
        expected = engine.approximation.target.log_density(after, {"x": X})
        torch.testing.assert_close(engine.state["log_density"], expected)
        orders.append(rows.tolist())
    assert [len(rows) for rows in orders[:5]] == [5, 5, 5, 5, 3]
    assert sorted(row for rows in orders[:5] for row in rows) == list(range(ROWS))
    assert orders[:5] != orders[5:10]


def test_chain_i_settles_on_the_posterior_of_row_i_and_is_stored():
    engine = started(CIS(proposals=30))
    assert (engine.state["position"][0] - X).abs().mean() > 0.5
    engine.advance(250)
    assert (engine.state["position"][0] - X).abs().max() < 0.08
    assert torch.equal(engine.state_dict()["row_chains"]["position"], engine.state["position"])
