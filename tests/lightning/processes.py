"""What the tests of resuming and of two processes run in processes of their own: `STAGE DEVICES FOLDER`."""

import signal
import sys
from pathlib import Path

import torch
from lightning.pytorch import Callback
from torch.distributions import Normal

import inclusive_vi as ivi
from inclusive_vi import kernels, objectives
from inclusive_vi.lightning.callbacks import Stopped
from tests.training.cases import CASES, data, train


def five_rows(batch_size):
    model, _, family, _, _ = CASES["MSC per row"]()
    return model, {"x": data(5)["x"]}, family, objectives.MSC(batch_size=batch_size), {"dtype": "float64"}


def shared_chains(chains):
    return (
        ivi.models.LogisticRegression(),
        data(),
        None,
        objectives.MSC(kernels.ParallelIMH(chains=chains)),
        {},
    )


class Watcher(Callback):
    """Keeps what each update was given."""

    def __init__(self):
        self.updates = []

    def on_train_start(self, trainer, module):
        stepper, updates = module.engine.stepper, self.updates

        class Watched(type(stepper)):
            def __call__(self, method, rows, carry, state, batch, noise, weight, share):
                state_before = {name: value.clone() for name, value in state.items()}
                result = super().__call__(method, rows, carry, state, batch, noise, weight, share)
                given = {
                    "carry": carry,
                    "state": state_before,
                    "batch": batch,
                    "noise": noise,
                    "weight": weight,
                }
                updates.append(given | {"after": result[0]})
                return result

        stepper.__class__ = Watched


class Poisoned(ivi.Model):
    """Its gradient is NaN on one process, when told."""

    poison = False

    def latents(self, schema):
        return {"mu": ivi.Latent()}

    def log_prior(self, z):
        return Normal(0.0, 1.0).log_prob(z["mu"]) * (torch.nan if self.poison else 1.0)


class Poisoner(Callback):
    def on_train_batch_start(self, trainer, module, *arguments):
        Poisoned.poison = trainer.global_rank == 1 and trainer.global_step == 2


class Signaller(Callback):
    """Sends its own process a signal during update 3, on the last rank only."""

    def __init__(self, number):
        self.number = number

    def on_train_batch_start(self, trainer, module, *arguments):
        if trainer.global_step == 2 and trainer.global_rank == trainer.world_size - 1:
            signal.raise_signal(self.number)


def first_stage(devices, folder):
    seen = {}
    for name, case in CASES.items():
        # Validating in one run and not in the other shows that it disturbs nothing.
        engine = train(case(), folder / name / "whole", 20, devices=devices)
        train(case(), folder / name / "cut", 7, devices=devices, val_check_interval=4, callbacks=[Callback()])
        seen[name] = {"parameters": engine.carry["parameters"], "chains": engine.state}
    if devices == 1:
        return
    watched = {"five": five_rows(None), "five by one": five_rows(1), "shared": shared_chains(4)}
    for name, case in watched.items():
        watcher = Watcher()
        engine = train(case, folder / name, 6, devices=2, callbacks=[watcher])
        seen[name] = {"updates": watcher.updates, "chains": engine.state}
    case = Poisoned(), None, None, objectives.ELBO(draws=2), {}
    engine = train(case, folder / "poisoned", 4, devices=2, callbacks=[Poisoner()], log_every_n_steps=1)
    seen["poisoned"] = {"parameters": engine.carry["parameters"], "skipped": engine.record.skipped}
    try:
        train(
            CASES["MSC"](),
            folder / "stopped",
            20,
            devices=2,
            callbacks=[Signaller(signal.SIGTERM)],
            log_every_n_steps=1,
        )
    except Stopped as stop:
        seen["stopped"] = str(stop)
    torch.save(seen, folder / f"rank{engine.ranks.rank}.pt")


def second_stage(devices, folder):
    for name, case in CASES.items():
        train(case(), folder / name / "cut", 20, folder / name / "cut/checkpoints/last.ckpt", devices=devices)
    if devices == 1:
        return
    for name in ("MSC", "MSC per row"):
        engine = train(
            CASES[name](),
            folder / "grown" / name,
            9,
            folder / "alone" / name / "checkpoints/last.ckpt",
            devices=2,
        )
        torch.save(engine.state, folder / "grown" / f"{name}{engine.ranks.rank}.pt")


if __name__ == "__main__":
    torch.set_num_threads(1)
    stage = first_stage if sys.argv[1] == "first" else second_stage
    stage(int(sys.argv[2]), Path(sys.argv[3]))
