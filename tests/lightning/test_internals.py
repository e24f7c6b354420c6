"""The private parts of Lightning that are read. A failure here names the one that a new version changed."""

import re
from pathlib import Path

from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, SubsetRandomSampler

from inclusive_vi.lightning import internals
from tests.lightning.variational.tools import trainer


def test_distributed_sampler_wrapper_dataset_sampler():
    sampler = SubsetRandomSampler([1, 2])
    loader = DataLoader(range(4), sampler=DistributedSamplerWrapper(sampler, num_replicas=2, rank=0))
    assert internals.users_sampler(loader) is sampler


def test_seen_batch_indices():
    class Module(LightningModule):
        def predict_step(self, batch, batch_idx):
            return batch.tolist(), internals.predicted_rows(self.trainer.predict_dataloaders, batch_idx)

    found = trainer().predict(Module(), DataLoader(range(5), 2, sampler=[4, 0, 3]))
    assert found == [([4, 0], [4, 0]), ([3], [3])]


def test_model_checkpoint_every_n_train_steps():
    assert internals.checkpoint_interval(ModelCheckpoint(every_n_train_steps=7)) == 7


def test_no_other_file_reaches_into_a_trainer():
    for file in Path(internals.__file__).parent.glob("*.py"):
        assert not re.search(r"trainer\.(_|\w+_loop\b)|\._trainer\b", file.read_text()), file.name
