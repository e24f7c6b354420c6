"""Every form of sequences gives the same padded tensors, and trains a model as researchers write it."""

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.distributions import Normal, Poisson
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

import inclusive_vi as ivi
from inclusive_vi.data import Groups, Indexed, Sequences
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.data.minibatches import EpochBatches
from inclusive_vi.families import TwistEncoder
from inclusive_vi.models import DeepMarkov, StateSpaceModel
from inclusive_vi.randomness import Noise
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions

LENGTHS, NAN, RANDOM = [3, 5, 1, 4], float("nan"), np.random.default_rng(0)
Y = [torch.tensor(RANDOM.poisson(2.0, (steps, 2))).double() for steps in LENGTHS]
INPUTS = [torch.tensor(RANDOM.normal(size=(steps, 1))) for steps in LENGTHS]
ITEMS = [{"y": y, "inputs": inputs} for y, inputs in zip(Y, INPUTS, strict=True)]
FRAME = pd.concat(
    pd.DataFrame(
        {"who": f"p{number}", "day": range(len(y)), "a": y[:, 0], "b": y[:, 1], "dose": inputs[:, 0]}
    )
    for number, (y, inputs) in enumerate(zip(Y, INPUTS, strict=True))
)


def padded(items, fill=NAN):
    batch = {name: pad_sequence([item[name] for item in items], True, fill) for name in ("y", "inputs")}
    rows = {"row": torch.tensor([item["row"] for item in items])} if "row" in items[0] else {}
    return batch | rows | {"length": torch.tensor([len(item["y"]) for item in items])}


class Recurrent(StateSpaceModel):
    """A GRUCell takes two axes and no more, and vmap refuses it."""

    state_shape = (3,)

    def __init__(self):
        super().__init__()
        self.cell, self.decoder = nn.GRUCell(1, 3), nn.Linear(3, 2)

    def initial(self, theta):
        return Normal(0.0, 1.0)

    def transition(self, theta, state, inputs):
        return Normal(self.cell(inputs, state), 0.5)

    def emission(self, theta, state):
        return Poisson(self.decoder(state).exp())


def started(data, family=None, objective=None, model=None):
    model, options = model or Recurrent(), FitOptions()
    dataset = as_dataset(data, model)
    engine = Engine(assemble(model, dataset, family, objective, options), dataset, options)
    engine.start()
    return engine


@pytest.mark.parametrize(
    "data",
    [
        ITEMS,
        {"y": Y, "inputs": INPUTS},
        list(zip(INPUTS, Y, strict=True)),
        DataLoader(ITEMS, 2, collate_fn=padded),
        {
            "y": padded(ITEMS)["y"],
            "inputs": padded(ITEMS)["inputs"],
            "mask": ~padded(ITEMS)["y"][..., 0].isnan(),
        },
        ivi.Table(
            FRAME.sort_values(["who", "day"], ascending=[True, False]), layout=Sequences("who", inputs="dose")
        ),
    ],
)
def test_every_form_gives_the_same_series(data):
    found = as_dataset(data, Recurrent()).train.take()
    assert found["length"].tolist() == LENGTHS
    for number, item in enumerate(ITEMS):
        assert all(torch.equal(found[name][number, : len(value)], value) for name, value in item.items())


def test_groups_of_a_long_table_are_sequences_too():
    table = ivi.Table(FRAME, features=["a", "b"], standardise=False, layout=Groups("who"))
    found = as_dataset(table, DeepMarkov()).train.take()
    assert found["length"].tolist() == LENGTHS
    assert torch.equal(found["y"][1], Y[1])


def test_an_epoch_has_every_series_once_in_batches_of_like_length():
    lengths = torch.tensor(RANDOM.integers(10, 200, 203))
    batches = EpochBatches(203, 10, seed=0, lengths=lengths)
    epoch = [batches.indices(update) for update in range(21)]
    assert sorted(torch.cat(epoch).tolist()) == list(range(203))
    assert sum(len(index) * lengths[index].max() for index in epoch) < 1.25 * lengths.sum()


@pytest.mark.parametrize("objective", ["MSC", "ELBO", "RWS", "AdaptiveSMC"])
def test_each_objective_trains_both_networks_and_never_reads_the_padding(objective):
    found = []
    for fill in (NAN, 1e30):
        torch.manual_seed(0)
        engine = started(padded(ITEMS, fill), objective=getattr(ivi.objectives, objective)(batch_size=2))
        before = engine.carry["parameters"].clone()
        assert engine.advance(3)["skipped"] == 0
        found.append(engine.carry["parameters"])
    assert torch.equal(*found)
    assert all(change.any() for change in engine.update.named(found[0] - before).values())


class Masked(nn.Linear):
    def forward(self, columns, mask):
        return super().forward(columns.flip(1).cumsum(1).flip(1) / mask.sum(1)[:, None, None])


@pytest.mark.parametrize(
    "network",
    [
        None,
        nn.GRU(3, 4),
        nn.LSTM(3, 4, batch_first=True),
        nn.Conv1d(3, 4, 3, padding="same"),
        nn.TransformerEncoderLayer(3, 1, 4, 0.0).eval(),
        Masked(3, 4),
    ],
)
@torch.no_grad()
def test_a_potential_reads_later_steps_of_its_own_series_and_nothing_else(network):
    family, batch = started(ITEMS, TwistEncoder(network=network)).approximation.family, padded(ITEMS)
    family.head.weight += Noise("head").normal(family.head.weight.shape)
    together, alone = (family(padded(items)).twist.centre[:3, 0] for items in (ITEMS, ITEMS[:1]))
    torch.testing.assert_close(together, alone)
    batch["y"][0, 1] += 3
    assert not torch.allclose(family(batch).twist.centre[0, 0], alone[0])


def changed(name, place, value):
    batch = padded(ITEMS)
    batch[name][place] = value
    return batch


class Explosive(Recurrent):
    def transition(self, theta, state, inputs):
        return Normal(state * 1e200, 1.0)


@pytest.mark.parametrize(
    ("data", "parts", "reason"),
    [
        (changed("length", 2, 6), {}, "Series '2' has the length 6, but 'y' has 5 steps"),
        (changed("length", 3, 0), {}, "Series '3' has the length 0"),
        (changed("y", 2, NAN), {}, "Series '2' is empty"),
        (changed("y", (3, 2, 1), 0.5), {}, "Series '3' is 0.5 at step 2, which Poisson"),
        (changed("inputs", (1, 4), NAN), {}, "inputs of series '1' are missing or infinite at step 4"),
        (padded(ITEMS) | {"inputs": torch.zeros(4, 6, 1)}, {}, "series '0' has 5 steps in 'y'"),
        (
            [ITEMS[0], {"y": Y[1], "inputs": INPUTS[0]}],
            {},
            r"Series 1 has 5 steps, but inputs of shape \(3, 1\)",
        ),
        ([Y[0], Y[1][:0]], {}, "Series 1 is empty"),
        (Y, {}, "takes 'inputs', but there is none"),
        (ITEMS, {"model": Explosive()}, "series '0', or its density, is NaN or infinite at step [12]"),
        (ITEMS, {"family": TwistEncoder(network=nn.Conv1d(3, 4, 3))}, "padding='same'"),
    ],
)
def test_bad_sequences_are_refused_by_series_and_step(data, parts, reason):
    with pytest.raises(ivi.InclusiveVIError, match=reason):
        started(data, **parts)


def test_a_stock_trainer_takes_padded_batches_and_scores_longer_series():
    module = ivi.VariationalModule(DeepMarkov(size=2, outputs="poisson", hidden=[4]), train_set=ITEMS)
    longer = [{name: value.repeat(2, 1) for name, value in item.items()} for item in ITEMS]
    trainer = lightning.Trainer(
        max_epochs=2,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(module, *(DataLoader(items, 2, collate_fn=padded) for items in (Indexed(ITEMS), longer)))
    logged = {
        name.split("/")[-1].removeprefix("val_"): float(value)
        for name, value in trainer.callback_metrics.items()
    }
    assert logged["log_likelihood_per_step"] == pytest.approx(logged["log_likelihood"] * 4 / 26)
    assert -5 < logged["log_likelihood_per_step"] < -2
