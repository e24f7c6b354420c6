"""Torch Datasets of every form, read a bounded piece at a time."""

import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset

import inclusive_vi as ivi
from inclusive_vi.data import Indexed
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.storage.matching import traced
from tests.lightning.variational.tools import Items, pca_rows, small_module, trainer

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
X = pca_rows(24, "small")


class Stream(IterableDataset):
    def __iter__(self):
        while True:
            yield from X


def jitter(row):
    return row + 0.01 * torch.randn(6)


def learned(dataset, **options):
    module = small_module(dataset)
    trainer(max_epochs=2).fit(module, DataLoader(Indexed(dataset), 10, **options))
    return module.family.head.weight


def test_every_form_of_item_gives_the_same_fit():
    expected = learned({"x": X})
    assert expected.abs().max() > 0
    for dataset in (
        Items(X),
        Items(X, lambda row: (row.numpy(), 7)),
        Items(X, lambda row: {"x": row, "file": "a.png"}),
        [{"x": row} for row in X],
        Subset(TensorDataset(X.flip(0)), range(23, -1, -1)),
    ):
        torch.testing.assert_close(learned(dataset), expected)
    torch.testing.assert_close(learned(Items(X), num_workers=1), expected)


def test_a_long_dataset_is_never_held_whole():
    class Counted(Items):
        most = 0

        def __getitems__(self, indices):
            self.most = max(self.most, len(indices))
            return list(self.x[indices])

    dataset = Counted(pca_rows(5000, "long"))
    module = small_module(dataset)
    trainer(max_steps=2).fit(module)
    assert dataset.most == 1024
    torch.testing.assert_close(module.model.mean, dataset.x.mean(0))


def test_fit_and_predict_take_a_dataset():
    options = {"max_steps": 3, "stop": False, "family": ivi.families.GaussianEncoder(hidden=[])}
    with pytest.warns(ivi.InclusiveVIWarning):
        first, second = (ivi.fit("ProbabilisticPCA", data, **options) for data in (Items(X), {"x": X}))
    assert first.predict(Items(X)).equals(second.predict({"x": X}))


def test_only_rows_that_are_the_same_each_time_identify_a_fit():
    assert traced(Items(X)).digests == traced({"x": X}).digests != traced(Items(X + 1)).digests
    assert traced(Items(X, jitter)).digests == {}


def test_under_augmentation_a_chain_is_weighed_on_the_row_as_it_is_now():
    decoder = torch.nn.Linear(2, 6).requires_grad_(False)  # so that nothing else outdates its density
    model = ivi.models.DeepLatentGaussian(size=2, decoder=decoder, noise_sd=1.0)
    module = ivi.VariationalModule(model, Items(X))
    trainer(max_epochs=1).fit(module)
    shifted = {"x": X + 10}
    trainer(max_epochs=1).fit(module, DataLoader(Indexed(shifted), 24))
    chains = module._fit.chains.state
    expected = module.approximation.target.log_density(chains["position"], shifted)
    torch.testing.assert_close(chains["log_density"], expected)


def test_a_stream_trains_an_objective_without_chains():
    module = small_module(Stream(), objective="RWS")
    trainer(max_steps=3).fit(module)
    assert module.family.head.weight.abs().max() > 0
    with pytest.raises(ivi.InclusiveVIError, match="keeps no chains"):
        small_module(Stream())


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Indexed(Stream()), "no index"),
        (lambda: Indexed({"row": X})[0], "entry 'row'"),
        (lambda: as_dataset(Stream()), "VariationalModule"),
        (lambda: as_dataset(Items(X, lambda row: (row, row, row))), "3 parts.*Return a dict"),
        (lambda: as_dataset(Items(X, lambda row: object())), "cannot be put into a batch"),
        (lambda: as_dataset(Items(X[:0])), "no rows"),
        (lambda: trainer().fit(ivi.VariationalModule("ProbabilisticPCA")), "needs a model and its train_set"),
    ],
)
def test_data_that_cannot_serve_is_refused(attempt, message):
    with pytest.raises(ivi.InclusiveVIError, match=message):
        attempt()
