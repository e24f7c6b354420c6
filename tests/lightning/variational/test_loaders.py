"""Which rows a DataLoader stands for: its sampler, its last batch, and the numbers of its rows."""

import warnings

import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    RandomSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

import inclusive_vi as ivi
from inclusive_vi.data import Indexed
from inclusive_vi.data.convert import as_dataset
from tests.lightning.variational.test_training import Mean
from tests.lightning.variational.tools import batch_norm_encoder, pca_rows, small_module, trainer
from tests.training.cases import CASES

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore::inclusive_vi.InclusiveVIWarning")
NUMBERED = Indexed({"y": torch.arange(10.0)})


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({"shuffle": True, "batch_size": 4, "drop_last": True}, range(10)),
        ({"sampler": RandomSampler(NUMBERED, replacement=True, num_samples=3)}, range(10)),
        ({"sampler": SubsetRandomSampler([7, 2, 5])}, [2, 5, 7]),
        ({"sampler": [7, 2, 2]}, [7, 2, 2]),
        ({"batch_sampler": BatchSampler(SubsetRandomSampler(range(5)), 2, drop_last=True)}, range(5)),
        ({"batch_sampler": [[8, 9], torch.tensor([1])]}, [8, 9, 1]),
    ],
)
def test_a_loaders_rows_are_those_of_its_sampler(options, rows):
    assert as_dataset(DataLoader(NUMBERED, **options)).train.take()["y"].tolist() == list(rows)


def test_a_sampler_of_other_rows_than_the_posteriors_is_refused():
    weighted = DataLoader(NUMBERED, 5, sampler=WeightedRandomSampler(torch.arange(1.0, 11), 10))
    with pytest.raises(ivi.InclusiveVIError, match=r"sampler, WeightedRandomSampler.*Subset"):
        ivi.fit(Mean(), weighted)
    module = ivi.VariationalModule(Mean(), NUMBERED, objective="ELBO", warm_start=False)
    for loader, message in (
        (weighted, "favours"),
        (DataLoader(NUMBERED, 2, sampler=range(4)), "4 rows in its"),
    ):
        with pytest.raises(ivi.InclusiveVIError, match=message):
            trainer(max_steps=1).fit(module, loader)


def test_a_sampled_row_has_the_chain_of_its_place_in_the_training_rows():
    x = pca_rows(24, "small")
    loader = DataLoader(Indexed(x), 12, sampler=SubsetRandomSampler(range(1, 24, 2)))
    module = small_module(loader, optimizer=lambda items: torch.optim.SGD(items, lr=0.0))
    trainer(max_epochs=1).fit(module, loader)
    chains = module._fit.chains.state
    expected = module.approximation.target.log_density(chains["position"], {"x": x[1::2]})
    torch.testing.assert_close(chains["log_density"], expected)


@pytest.mark.parametrize("validating", [False, True])
def test_batch_norm_takes_a_last_row_and_is_settled_in_the_checkpoint(validating, tmp_path):
    rows = {"x": pca_rows(17, "small")}
    module = small_module(rows, family=batch_norm_encoder())
    saving = ModelCheckpoint(tmp_path, save_on_train_epoch_end=not validating)  # or else in evaluation mode
    fitting = trainer(max_epochs=2, enable_checkpointing=True, callbacks=saving)
    loader = DataLoader(Indexed(rows), 8, shuffle=True)
    fitting.fit(module, loader, DataLoader(rows["x"], 17) if validating else None)
    stored = ivi.load(fitting.checkpoint_callback.best_model_path, family=batch_norm_encoder())
    network = stored.fitted.approximation.family.network
    assert fitting.global_step == 6 and module.family.network[1].training
    torch.testing.assert_close(network[1].running_mean, network[0](rows["x"]).mean(0))
    torch.testing.assert_close(network.state_dict(), module.family.network.state_dict())


def test_predictions_are_indexed_by_their_rows_and_a_plain_fit_is_quiet():
    x, module = pca_rows(24, "small"), small_module()
    with warnings.catch_warnings(record=True, action="always") as caught:
        trainer(max_steps=3).fit(module)
    assert not [item for item in caught if "Total length" in str(item.message) or "val_" in str(item.message)]
    expected = module.posterior().predict({"x": x})["z[0]_mean"]
    for dataset in (Indexed(x), x):  # the second rests on Lightning's private seen_batch_indices
        found = pd.concat(trainer().predict(module, DataLoader(dataset, 10, shuffle=True)))
        assert found["z[0]_mean"].sort_index().tolist() == pytest.approx(expected.tolist(), abs=1e-5)


def test_a_populations_encoder_is_settled_too():
    model, rows, *_ = CASES["SemiDAIS"]()
    encoder = ivi.families.GaussianEncoder(network=torch.nn.BatchNorm1d(3), inputs="x")
    objective = ivi.objectives.MSC(encoder=encoder)
    module = ivi.VariationalModule(model, rows, objective=objective, warm_start=False)
    trainer(max_epochs=1).fit(module, DataLoader(Indexed(rows), 11))  # the last batch has one row
    torch.testing.assert_close(module.objective.encoder.network.running_mean, rows["x"].mean(0))
