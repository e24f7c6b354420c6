"""The fit of `fit_pca` under stock DDP. Each process writes what it ended with into a folder."""

import sys
from pathlib import Path

import torch
from lightning.pytorch import Callback
from torch.utils.data import DataLoader, Subset

import inclusive_vi as ivi
from tests.lightning.variational.test_training import Mean
from tests.lightning.variational.tools import fit_pca, small_module, trainer
from tests.training.cases import CASES


class Keep(Callback):
    def __init__(self, path):
        self.path = path

    def on_train_end(self, trainer, module):
        trainer.save_checkpoint(self.path.with_suffix(".ckpt"))
        own = {
            "state": module.state_dict(),
            "chains": {name: module._fit.chains.state[name] for name in module._fit.chains.row_names},
            "metrics": trainer.callback_metrics,
        }
        torch.save(own, self.path.with_suffix(f".{trainer.global_rank}"))


class Rates(Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_end(self, trainer, module, *given):
        self.seen.append(trainer.optimizers[0].param_groups[0]["lr"])


def in_fours():
    return small_module(objective=ivi.objectives.ELBO(batch_size=4), learning_rate=1e-3)


if __name__ == "__main__":
    folder, settings = Path(sys.argv[1]), {"strategy": "ddp", "devices": 2}
    module, *_ = fit_pca(128, [Keep(folder / "pca")], **settings)
    if module.global_rank == 0:
        module.posterior().save(folder / "pca.posterior")
    short = trainer(max_epochs=1, **settings)  # each process has fewer rows than a batch
    short.fit(small_module(objective=ivi.objectives.MSC(batch_size=16)))
    assert short.global_step == 1
    model, rows, *_ = CASES["MSC"]()
    shared = ivi.VariationalModule(model, rows, warm_start=False)
    loader = DataLoader(ivi.data.Indexed(rows), 23, shuffle=True)
    trainer(max_epochs=3, callbacks=[Keep(folder / "shared")], **settings).fit(shared, loader)

    y = {"y": torch.tensor([6.0, 0, 1, -1, 0.5], dtype=torch.float64)}
    unused = ivi.VariationalModule(Mean(), y, family="ConditionalGaussian", correction="none")
    fitting = trainer(max_steps=2, **settings)
    fitting.fit(unused)
    figures = {
        count: fitting.test(unused, DataLoader(Subset(ivi.data.Indexed(y), range(count)), 2), verbose=False)[
            0
        ]
        for count in (1, 5)
    }
    rates = Rates()  # the checkpoint is of one process, two epochs into four
    trainer(max_epochs=4, callbacks=[rates], **settings).fit(in_fours(), ckpt_path=folder / "alone.ckpt")
    if fitting.is_global_zero:
        torch.save(
            {
                "figures": figures,
                "rates": rates.seen,
                "mean": unused().sample(torch.zeros(1, dtype=torch.float64)).item(),
            },
            folder / "small.pt",
        )
