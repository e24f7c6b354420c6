"""The fit of `fit_pca` under stock DDP. Each process writes what it ended with into a folder."""

import sys
from pathlib import Path

import torch
from lightning.pytorch import Callback

import inclusive_vi as ivi
from tests.lightning.variational.tools import fit_pca, small_module, trainer
from tests.training.cases import CASES


class Keep(Callback):
    def __init__(self, path):
        self.path = path

    def on_train_end(self, trainer, module):
        trainer.save_checkpoint(self.path.with_suffix(".ckpt"))
        own = {
            "state": module.state_dict(),
            "chains": module._fit.chains.by_row,
            "metrics": trainer.callback_metrics,
        }
        torch.save(own, self.path.with_suffix(f".{trainer.global_rank}"))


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
    loader = torch.utils.data.DataLoader(ivi.data.Indexed(rows), 23, shuffle=True)
    trainer(max_epochs=3, callbacks=[Keep(folder / "shared")], **settings).fit(shared, loader)
