"""The Python front door: `fit` and `load`."""

import os
import time
from collections.abc import Mapping
from typing import Any, Literal

from inclusive_vi.devices import DeviceLike, choose_device
from inclusive_vi.errors import InclusiveVIError, warn
from inclusive_vi.families.family import Family
from inclusive_vi.fitted_posterior import Posterior
from inclusive_vi.modelling.latent import Latent
from inclusive_vi.modelling.overrides.operations import outside_inference_mode
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.progress import limited, watching
from inclusive_vi.storage.files import KEY, read_file
from inclusive_vi.storage.matching import traced
from inclusive_vi.storage.records import from_record, stored_latents
from inclusive_vi.training.assembly import ModelLike, as_model, assemble, is_bare
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions, OptimizerFactory
from inclusive_vi.training.request import Request


@outside_inference_mode()
def fit(
    model: ModelLike,
    data: Any = None,
    *,
    latents: Mapping[str, Latent] | None = None,
    family: Family | str | None = None,
    objective: Objective | str | None = None,
    seed: int = 0,
    max_steps: int | None = None,
    learning_rate: float | None = None,
    optimizer: OptimizerFactory | None = None,
    warm_start: bool = True,
    decay: bool = True,
    average: bool = True,
    stop: bool = True,
    patience: int | None = None,
    tolerance: float = FitOptions.tolerance,
    correction: Literal["auto", "imh", "hmc", "none"] = "auto",
    compile: bool | Literal["auto"] = "auto",
    dtype: Literal["float32", "float64"] | None = None,
    start_from: Posterior | str | os.PathLike[str] | None = None,
    folder: str | os.PathLike[str] | None = None,
    device: DeviceLike | None = None,
    trainer: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    max_correction_seconds: float | None = None,
    max_seconds: float | None = None,
) -> Posterior:
    """Fit a posterior, correct it and check it. It warns if the result is not to be trusted.

    Args:
        model: An `ivi.Model` or the name of a ready-made one; or a log density, from a dict with one draw
            of each latent to a scalar.
        data: A dict of arrays with one entry for each row, a pair (x, y), a torch Dataset or an `ivi.Table`.
        latents: For a log density: the name, shape and support of each latent.
        family: The form of q, or its name. By default one that suits the model.
        objective: How q is trained, or its name. By default MSC, and SLDAIS for a large table.
        seed: The same seed gives the same fit.
        max_steps: The most parameter updates. By default 40 times `patience`.
        learning_rate: The first step size. By default the objective's or the family's.
        optimizer: Makes a `torch.optim` optimiser from parameters. By default a faster built-in Adam.
        warm_start: Find and whiten the posterior before training. Without it q starts at N(0, I).
        decay: Lower the step size when progress levels off.
        average: Average the late iterates.
        stop: End training once q has settled.
        patience: The fewest updates over which progress is judged. By default set by the objective.
        tolerance: The standard error of the averaged parameters at which q has settled.
        correction: "imh" for independent Metropolis, "hmc", "auto" for the first and then if need be the
            second, or "none" for q's own draws.
        compile: Compile the update; "auto" does when the run is long enough to repay it. False also keeps the
            density of shared latents from being compiled.
        dtype: By default "float64", and "float32" where latents are per-row.
        start_from: An earlier fit, or its file or folder, whose q and learned parameters this one begins
            from. The objective, the data and the priors may differ, and are never taken from it.
        folder: Where to write what a command-line run writes. Without it no file is written.
        device: "cpu", "cuda", "cuda:1", or "auto" for CUDA if there is one. The model is moved there. By
            default where the model's and the data's tensors are.
        trainer: What a config's `trainer` section takes, such as Lightning `callbacks`, a `logger`,
            `max_epochs` and `max_time`. With the Trainer's other arguments, `VariationalModule` trains.
        progress: Show the stage and how far it has come, once the fit has run two seconds. By default in a
            terminal or a notebook.
        max_correction_seconds: End the correction of shared latents after so long, with the draws so far and
            their verdict, as Ctrl-C does.
        max_seconds: A time limit for the whole fit. The warm start and training get at most half, and the
            correction what is left. Each ends at its next chance, so the fit may run a little over.
    """
    options = FitOptions(
        seed, max_steps, learning_rate, optimizer, warm_start, decay, average, stop, patience, tolerance,
        correction, compile, dtype, start_from, max_correction_seconds, max_seconds,
    )  # fmt: skip
    began, model = time.monotonic(), as_model(model, latents)
    dataset = traced(data, model)
    device = choose_device(_named_device(device, trainer), model, family, dataset.train)
    with watching(progress):
        if folder is not None or trainer is not None:
            from inclusive_vi.lightning.python_run import (
                fit_under_lightning,  # Lightning takes seconds to import
            )

            request = Request(model, dataset, family, objective, options)
            posterior = fit_under_lightning(request, device, folder, trainer or {})
        else:
            engine = Engine(assemble(model, dataset, family, objective, options, device), dataset, options)
            with limited(options.training_seconds):
                engine.start()
                engine.advance(engine.max_steps)
            with limited(options.correction_seconds(began)):
                posterior = engine.finish()
    diagnostics = posterior.diagnostics()
    if diagnostics.prior_conflict or not diagnostics.trusted:
        warn(str(diagnostics))
    return posterior


def _named_device(device: DeviceLike | None, trainer: Mapping[str, Any] | None) -> DeviceLike | None:
    if not isinstance(trainer, Mapping | None):
        raise InclusiveVIError(
            f"trainer is a dict of settings such as {{'callbacks': [...], 'max_epochs': 5}}, not a "
            f"{type(trainer).__name__}. For a Trainer of your own, use ivi.VariationalModule."
        )
    accelerator = (trainer or {}).get("accelerator")
    if device is not None and accelerator and choose_device(device).type != choose_device(accelerator).type:
        raise InclusiveVIError(
            f"device is '{device}', but trainer's accelerator is '{accelerator}'. Give one."
        )
    return accelerator if device is None else device


@outside_inference_mode()
def load(
    path: str | os.PathLike[str],
    *,
    model: ModelLike | None = None,
    data: Any = None,
    family: Family | None = None,
    objective: Objective | None = None,
    config: str | os.PathLike[str] | None = None,
    device: DeviceLike | None = None,
) -> Posterior:
    """Open a saved posterior or a checkpoint. No code that the file names is run, but this package's.

    Args:
        path: The file, or a run's folder.
        model: Your own model or log density, built as for the fit. Draws and summaries need none.
        data: The data that the fit was given, for more corrected draws than were saved and for pointwise
            log likelihoods. A table gets the stored split and preprocessing. Other data is refused.
        family: Your own family, built as for the fit.
        objective: Your own objective, built as for the fit.
        config: The run's config.yaml, in place of your own model, family and objective. The classes
            that it names are imported, so pass only a config that you trust.
        device: As for `fit`, wherever the fit ran. By default where the tensors of `model` and `data` are,
            or else the CPU.
    """
    record = read_file(path)[KEY]
    if model is not None:
        model = as_model(model, stored_latents(record) if is_bare(model) else None)
    parts: dict[str, Any] = {}
    if config is not None:
        from inclusive_vi.lightning.settings import Settings

        parts = Settings().read(config).own_parts()
    given = {"model": model, "family": family, "objective": objective}
    parts |= {name: part for name, part in given.items() if part is not None}
    return Posterior._of(from_record(record, data, device=choose_device(device, parts, data), **parts))
