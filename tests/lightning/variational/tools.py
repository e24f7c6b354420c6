"""What the tests of `VariationalModule` share."""

import lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping
from torch import nn
from torch.utils.data import DataLoader, Dataset

import inclusive_vi as ivi
from inclusive_vi.randomness import Noise, seeded

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}


def trainer(**settings):
    return lightning.Trainer(**QUIET | {"enable_model_summary": False, "num_sanity_val_steps": 0} | settings)


class Items(Dataset):
    """Rows that can only be had one at a time. `form` makes an item of one."""

    def __init__(self, x, form=lambda row: row):
        self.x, self.form = x, form

    def __len__(self):
        return len(self.x)

    def __getitem__(self, index):
        return self.form(self.x[index])


def pca_rows(count, name):
    """Six columns from two latents. A row's posterior has about a third of the prior's sd."""
    loadings, noise = Noise("loadings", dtype=torch.float32).normal((2, 6)), Noise(name, dtype=torch.float32)
    return 3 + noise.normal((count, 2)) @ loadings + 0.8 * noise.normal((count, 6))


def small_module(rows=None, **options):
    options = {"family": ivi.families.GaussianEncoder(hidden=[4])} | options
    rows = {"x": pca_rows(24, "small")} if rows is None else rows
    return ivi.VariationalModule(ivi.models.ProbabilisticPCA(size=2), rows, **options)


class CosineModule(ivi.VariationalModule):
    def configure_optimizers(self):
        groups = [{"params": self.family.parameters()}, {"params": self.model.parameters(), "lr": 0.03}]
        optimizer = torch.optim.AdamW(groups, lr=0.02, weight_decay=0.0)
        cosine = torch.optim.lr_scheduler.CosineAnnealingLR(
            optimizer, self.trainer.estimated_stepping_batches
        )
        return [optimizer], [{"scheduler": cosine, "interval": "step"}]


def batch_norm_encoder():
    """It is linear, as the exact posterior is."""
    with seeded("network"):
        return ivi.families.GaussianEncoder(network=nn.Sequential(nn.Linear(6, 16), nn.BatchNorm1d(16)))


def fit_pca(batch_size=256, callbacks=(), epochs=30, **settings):
    """As a user would: a shuffled loader, clipping, a cosine schedule, early stopping, a batch-norm encoder."""
    with seeded("pca"):
        train_set = Items(pca_rows(2048, "training"))
        family = batch_norm_encoder()
        module = CosineModule(ivi.models.ProbabilisticPCA(size=2), train_set, family=family)
        stopping = EarlyStopping("held_out/log_likelihood", mode="max", patience=6)
        settings = {"gradient_clip_val": 1.0, "check_val_every_n_epoch": 5} | settings
        fitting = trainer(max_epochs=epochs, callbacks=[stopping, *callbacks], **settings)
        loader = DataLoader(ivi.data.Indexed(train_set), batch_size, shuffle=True)
        fitting.fit(module, loader, DataLoader(Items(pca_rows(256, "validation")), 128))
    return module, family.network, fitting


def errors_on_new_rows(posterior):
    """Of the encoder alone, for each of 500 rows: its mean in sds, and its sd as a share, at their worst."""
    x = pca_rows(500, "new")
    exact, table = posterior.model.exact(x)[0], posterior.predict({"x": x})
    mean, sd = (torch.tensor(table[[f"z[0]_{name}", f"z[1]_{name}"]].to_numpy()) for name in ("mean", "sd"))
    return ((mean - exact.mean) / exact.stddev).abs().amax(1), (sd / exact.stddev - 1).abs().amax(1)
