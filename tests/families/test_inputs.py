"""What an encoder's network is given: dicts, tokens, sparse counts and heavy-tailed columns."""

import numpy as np
import pytest
import scipy.sparse
import torch
from torch import nn
from torch.distributions import Categorical, Normal, Poisson

import inclusive_vi as ivi
from inclusive_vi.data import sparse
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.families import GaussianEncoder
from inclusive_vi.families.inputs import RowNetwork
from inclusive_vi.modelling.target import Target

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning", "ignore:Sparse CS")

RANDOM = np.random.default_rng(0)
TOKENS = torch.tensor(RANDOM.integers(5, size=(20, 4)))
COUNTS = RANDOM.poisson(0.3, (50, 8))


class Topic(ivi.Model):
    observed = "x"

    def latents(self, schema):
        return {"tilt": ivi.Latent(per_row=True)}

    def log_row_prior(self, z, data):
        return Normal(0.0, 1.0).log_prob(z["tilt"])

    def predictive(self, z, data):
        return Categorical(logits=z["tilt"][:, None, None] * torch.linspace(-1, 1, 5))


class Depth(Topic):
    def predictive(self, z, data):
        return Poisson((z["tilt"][:, None] - 1).exp())


class Keyed(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(5, 3)

    def forward(self, batch):
        self.seen = {name: tensor.dtype for name, tensor in dict.items(getattr(batch, "data", batch))}
        return torch.cat([self.embedding(batch["x"]).sum(1), batch["age"][:, None]], 1)


def encoder_for(data, **options):
    dataset, encoder = as_dataset(data), GaussianEncoder(**options)
    target = Target(Topic(), dataset.schema)
    encoder.setup(target)
    encoder.double().initialise(target, dataset.train)
    return encoder, dataset.train.take()


@pytest.mark.parametrize("data", [{"x": TOKENS}, TOKENS.numpy()])
def test_tokens_reach_an_embedding_and_counts_a_linear_layer(data):
    encoder, batch = encoder_for(data, network=nn.Embedding(5, 3))
    assert torch.equal(encoder.features(batch), encoder.network.weight[TOKENS].flatten(1))
    encoder, batch = encoder_for(data, network=nn.Linear(4, 3))
    assert torch.equal(encoder.features(batch), encoder.network(TOKENS.double()))


def test_fractions_are_not_rounded_to_tokens():
    with pytest.raises(ivi.InclusiveVIError, match="'age' holds fractions"):
        encoder_for({"x": TOKENS, "age": torch.rand(20)}, network=nn.Embedding(5, 3), inputs=["x", "age"])


def test_a_groups_tokens_are_embedded_one_by_one_and_pooled():
    mask = torch.arange(4) < torch.arange(20)[:, None] % 4 + 1
    encoder, batch = encoder_for({"x": TOKENS.where(mask, -1), "mask": mask}, network=nn.Embedding(5, 3))
    expected = [
        encoder.network.weight[tokens[real]].mean(0) for tokens, real in zip(TOKENS, mask, strict=True)
    ]
    torch.testing.assert_close(encoder.features(batch)[:, :3], torch.stack(expected))


def test_a_network_of_a_dict_gets_what_it_looks_up(tmp_path):
    data = {"x": TOKENS, "age": torch.rand(20), "y": torch.full((20,), torch.nan)}
    family = GaussianEncoder(network=Keyed())
    posterior = ivi.fit(Topic(), data, family=family, max_steps=3, compile=False, correction="none")
    posterior.save(tmp_path / "fit.pt")
    loaded = ivi.load(tmp_path / "fit.pt", model=Topic(), family=GaussianEncoder(network=Keyed()))
    del data["y"]
    assert loaded.predict(data)["tilt_mean"].equals(posterior.predict(data)["tilt_mean"])
    assert loaded.fitted.approximation.family.network.seen == {
        "x": torch.int64,
        "age": posterior.fitted.approximation.dtype,
    }


def test_a_network_that_takes_nothing_is_told_both_faults():
    with pytest.raises(ivi.InclusiveVIError, match=r"tensor of shape \(rows, 4\).*KeyError: 'age'"):
        encoder_for({"x": TOKENS}, network=Keyed())


def test_a_heavy_tail_does_not_flatten_the_other_values():
    columns = [
        RANDOM.normal(5, 2, 4000),
        RANDOM.standard_cauchy(4000),
        RANDOM.poisson(np.exp(3 * RANDOM.normal(size=4000))),
    ]
    values, network = torch.tensor(np.stack(columns, 1)), RowNetwork(3, []).double()
    network.standardise(values)
    scaled = network(values)
    torch.testing.assert_close(
        scaled[:, 0], (values[:, 0] - values[:, 0].mean()) / values[:, 0].std(correction=0)
    )
    assert (scaled.quantile(0.75, 0) - scaled.quantile(0.25, 0) > 0.8).all() and scaled.abs().max() < 15
    assert torch.equal(scaled.argsort(dim=0, stable=True), values.argsort(dim=0, stable=True))


@pytest.mark.parametrize(
    "make",
    [scipy.sparse.csr_matrix, scipy.sparse.coo_array, scipy.sparse.csc_array]
    + [
        lambda counts, form=form: torch.tensor(counts).to_sparse(layout=form)
        for form in (torch.sparse_coo, torch.sparse_csr)
    ],
)
def test_sparse_matrices_give_the_batches_of_dense_ones(make):
    index, y = torch.tensor([7, 0, 7, 49]), np.arange(50.0)
    for wrap in (lambda x: x, lambda x: (x, y), lambda x: {"x": x, "y": y}):
        found, dense = as_dataset(wrap(make(COUNTS))), as_dataset(wrap(COUNTS))
        assert found.schema == dense.schema
        torch.testing.assert_close(found.train.take(index), dense.train.take(index))
    with pytest.raises(ivi.InclusiveVIError, match="one entry per row"):
        as_dataset({"x": make(COUNTS), "y": y[1:]})


def test_a_sparse_fit_is_the_dense_one():
    fits = [
        ivi.fit(Depth(), {"x": counts}, max_steps=5, compile=False, correction="none").predict({"x": counts})
        for counts in (COUNTS, scipy.sparse.csr_array(COUNTS))
    ]
    assert fits[0].equals(fits[1])


def test_a_fit_never_makes_all_sparse_rows_dense(monkeypatch):
    sizes, gather = [], sparse.SparseRows._gather

    def counted(rows, index):
        batch = gather(rows, index)
        sizes.append(len(batch["x"]))
        return batch

    monkeypatch.setattr(sparse, "_MOST_NUMBERS", 8000)
    monkeypatch.setattr(sparse.SparseRows, "_gather", counted)
    counts = scipy.sparse.csr_array(np.tile(COUNTS, (200, 1)))
    ivi.fit(Depth(), {"x": counts}, max_steps=2, compile=False, correction="none")
    assert 1000 <= max(sizes) < counts.shape[0]
