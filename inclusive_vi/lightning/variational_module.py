"""The LightningModule for a stock Trainer: one update a step, by automatic optimisation."""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler
from torch.utils.data import DataLoader

from inclusive_vi.data.torch_rows import INDEX, as_batch, is_stream
from inclusive_vi.errors import InclusiveVIError, warn
from inclusive_vi.families.density import Density
from inclusive_vi.families.family import Family
from inclusive_vi.fitted_posterior import Posterior
from inclusive_vi.lightning.callbacks import ranks_of
from inclusive_vi.lightning.internals import predicted_rows
from inclusive_vi.lightning.loaders import chosen, held_out_loader, rows_of, unpadded_rows
from inclusive_vi.lightning.run_folder import optional
from inclusive_vi.lightning.tensorboard import add_review, tagged
from inclusive_vi.modelling.latent import Latent
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import count_rows
from inclusive_vi.modelling.training_mode import keeps_statistics
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.posterior.held_out_metrics import HeldOutScores
from inclusive_vi.storage.files import KEY, check_version
from inclusive_vi.storage.matching import data_difference, traced
from inclusive_vi.storage.migrations import migrate
from inclusive_vi.torch_internals.thread_state import restoring_state
from inclusive_vi.torch_internals.trees import tree_map_only
from inclusive_vi.training.assembly import ModelLike, as_model, is_bare
from inclusive_vi.training.from_loaders.building import MODULE_KEY, build, rebuild, store
from inclusive_vi.training.from_loaders.live_networks import refuse_unfair_layers
from inclusive_vi.training.from_loaders.loader_batches import Epoch
from inclusive_vi.training.from_loaders.loader_fit import LoaderFit
from inclusive_vi.training.monitoring import elbo_parts
from inclusive_vi.training.options import FitOptions, OptimizerFactory
from inclusive_vi.training.request import Request
from inclusive_vi.training.resuming import restore_parts
from inclusive_vi.training.training import conclude

_STREAM_BATCH = 128


class VariationalModule(LightningModule):
    """Trains q, and the model's own parameters, under your own Trainer and DataLoaders. Subclass it freely.

    The constructor checks the model and makes the warm start. The model and the family are used as they are,
    so your networks train in place, and in the mode that they were in.

    >>> module = ivi.VariationalModule(model, train_set, family=GaussianEncoder(network=network))
    >>> loader = DataLoader(ivi.data.Indexed(train_set), batch_size=128, shuffle=True)
    >>> lightning.Trainer(max_epochs=50).fit(module, loader, validation_loader)
    >>> posterior = module.posterior()

    Args:
        model: As for `ivi.fit`. `load_from_checkpoint` needs only the parts that hold code of your own.
        train_set: A Dataset, a dict of tensors or a `Table`. It gives the shapes, the number of rows, the
            warm start, and the rows on which the posterior is corrected and judged. It may be left to a
            LightningDataModule.
        latents: For a bare log density: the name, shape and support of each latent.
        family: The form of q, or its name. By default one that suits the model.
        objective: How q is trained, or its name. By default MSC, and SLDAIS for a large table.
        learning_rate: The first step size. By default the optimiser's, or else one that suits the family.
        optimizer: Makes a `torch.optim` optimiser from parameters. By default Adam.
        lr_scheduler: Makes a scheduler from the optimiser. It steps once an epoch.
        decay: Without `lr_scheduler`, lower the step size along a cosine, to zero at the Trainer's limit.
        stop: As in `ivi.fit`: lower the step size sooner if progress levels off, and end once q has settled.
        average: When it stops so, take the average of the late iterates.
        patience: As for `ivi.fit`.
        tolerance: As for `ivi.fit`.
        seed: Of the warm start and of the draws. By default that of `lightning.seed_everything`, or 0.
        warm_start: Find and whiten the posterior of shared latents first.
        correction: As for `ivi.fit`.
        dtype: By default "float64", and "float32" where latents are per-row.
        start_from: An earlier fit, or its file, whose q and learned parameters this one begins from.
    """

    def __init__(
        self,
        model: ModelLike | None = None,
        train_set: Any = None,
        *,
        latents: Mapping[str, Latent] | None = None,
        family: Family | str | None = None,
        objective: Objective | str | None = None,
        learning_rate: float | None = None,
        optimizer: OptimizerFactory | None = None,
        lr_scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        decay: bool = True,
        stop: bool = False,
        average: bool = True,
        patience: int | None = None,
        tolerance: float = FitOptions.tolerance,
        seed: int | None = None,
        warm_start: bool = True,
        correction: Literal["auto", "imh", "hmc", "none"] = "auto",
        dtype: Literal["float32", "float64"] | None = None,
        start_from: Posterior | str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__()
        for name, factory in (("optimizer", optimizer), ("lr_scheduler", lr_scheduler)):
            if not (factory is None or callable(factory)):
                raise InclusiveVIError(
                    f"{name} must be a class or a function that makes one, such as a partial."
                )
        seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed
        options = FitOptions(
            seed, None, learning_rate, optimizer, warm_start, decay, average, stop, patience, tolerance,
            correction, dtype=dtype, start_from=start_from,
        )  # fmt: skip
        if model is not None and not (is_bare(model) and latents is None and train_set is None):
            model = as_model(model, latents)  # or else a checkpoint has its latents
        self.learning_rate, self._lr_scheduler = learning_rate, lr_scheduler
        self._request = Request(model, train_set, family, objective, options)
        self._scores = torch.nn.ModuleDict()
        self._built: LoaderFit | None = None
        self._latest: Fit | None = None
        self._checked_epoch: int | None = None
        self._epochs_done, self._rows_scored, self._written = 0.0, 0, False
        self._loss: Tensor | None = None
        self._recoded = False  # whether a checkpoint's layout gives other tensors than `Table.load` does
        if self._request.is_complete:
            self._adopt(build(self._request))

    @property
    def model(self) -> Model:
        """The model, whose parameters are learned in place."""
        return self._fit.approximation.target.model

    @property
    def family(self) -> Family:
        """The family, whose parameters are learned in place."""
        return self._fit.approximation.family

    @property
    def objective(self) -> Objective:
        """The objective. Those of the DAIS family have parameters too."""
        return self._fit.approximation.objective

    @restoring_state
    def setup(self, stage: str) -> None:
        """Without a `train_set`, that of a LightningDataModule serves."""
        data = getattr(self.trainer, "datamodule", None)
        if self._built is None and stage == "fit" and data is not None and self._request.model is not None:
            try:
                held_out = data.val_dataloader()
            except MisconfigurationException:  # it has none
                held_out = None
            self._request.data = data.train_dataloader()
            self._adopt(build(self._request, held_out))

    def forward(self, batch: Any = None) -> Density:
        """q over the unconstrained latents, given these rows if the family is an encoder."""
        return self.family(None if batch is None else self._conformed(batch))

    @restoring_state
    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """The loss, whose gradient is the objective's update. Its value measures nothing: watch "train/..."."""
        trainer, fit = self.trainer, self._fit
        if first := batch_idx == 0 or self._checked_epoch != self.current_epoch:
            self._begin_epoch(batch)
        self._epochs_done = self.current_epoch + (batch_idx + 1) / trainer.num_training_batches
        (loss, _, statistics), rows = fit.step(batch, from_feed=isinstance(trainer.train_dataloader, Epoch))
        # Logging them all costs as much as a small model's update, so it waits until a logger will write.
        self._written = first or (self.global_step + 1) % (getattr(trainer, "log_every_n_steps", 1) or 1) == 0
        if self._written and trainer.loggers:
            self.log_dict({f"train/{name}": value for name, value in elbo_parts(fit, rows).items()})
        for name, value in statistics.items():
            if (watched := name == self.objective.watched) or self._written:
                self.log(f"train/{name}", value, prog_bar=watched)
        if trainer.world_size > 1:  # DDP waits for a gradient for every parameter, whether it was used or not
            loss = loss + 0 * sum(item.sum() for item in fit.approximation.parameters() if item.requires_grad)
        self._loss = loss.detach()
        return loss

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        """Logs the gradient's norm and the step size, and skips an update whose gradient is not finite."""
        gradients = [item.grad for group in optimizer.param_groups for item in group["params"]]
        norm = float(torch.nn.utils.get_total_norm([item for item in gradients if item is not None]))
        # A scaler must see the overflow, to lower its scale. It then skips the update itself.
        if (scaler := getattr(self.trainer.precision_plugin, "scaler", None)) and scaler.is_enabled():
            norm /= scaler.get_scale() if optimizer.defaults.get("fused") else 1.0
        elif not math.isfinite(norm):
            optimizer.zero_grad(set_to_none=True)
        self._fit.tally("skipped", [float(not math.isfinite(norm))])
        if self._written:
            rate = optimizer.param_groups[0]["lr"]
            self.log_dict({"train/gradient_norm": norm, "train/learning_rate": rate})

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        """Ends training once q has settled, and notes for the verdict if a subclass has changed the loss."""
        fit, trainer = self._fit, self.trainer
        own_step = type(self).training_step is not VariationalModule.training_step
        if own_step and "loss" in (outputs or {}) and self._loss is not None:
            used = outputs["loss"] * trainer.accumulate_grad_batches
            fit.altered = fit.altered or not torch.allclose(used, self._loss.to(used), equal_nan=True)
        trainer.should_stop |= fit.finished

    def on_train_end(self) -> None:
        """Gives the encoder's batch normalisation the statistics of the training rows, not of the last batches."""
        self._fit.settle_statistics()

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """After the last one, and before any checkpoint, the parameters become their average."""
        super().optimizer_step(*args, **kwargs)
        if self._fit.settled:
            self._fit.take_average()

    def configure_optimizers(self) -> Any:
        """`optimizer` and `lr_scheduler`. Override it for parameter groups and the like."""
        options, schedule, trainer = self._request.options, self._fit.schedule, self.trainer
        parameters = [item for item in self.parameters() if item.requires_grad]
        optimizer = (options.optimizer or partial(torch.optim.Adam, lr=schedule.first_rate))(parameters)
        for group in optimizer.param_groups:
            group["lr"] = self.learning_rate or group["lr"]
        if self._lr_scheduler is not None:
            scheduler = self._lr_scheduler(optimizer)
            return [optimizer], [{"scheduler": scheduler, "monitor": getattr(scheduler, "monitor", None)}]
        if not options.decay:
            return optimizer

        def share(step: int) -> float:
            # Counted in the limit's own unit, since an epoch has fewer steps on more processes.
            spent = [(step, trainer.max_steps), (self._epochs_done, trainer.max_epochs or -1)]
            return schedule.share(max(done / limit if limit > 0 else 0.0 for done, limit in spent))

        self._epochs_done = self.current_epoch
        return [optimizer], [{"scheduler": LambdaLR(optimizer, share), "interval": "step"}]

    @restoring_state
    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor | None:
        """Logs "held_out/log_likelihood", with "error" or "rmse", from a few of q's own draws.

        It returns each row's log likelihood.
        """
        with self._full_precision():
            self._fit.settle_statistics()  # so that the figure is that of the encoder which a checkpoint holds
        return self._score("held_out", self._fit.current(), batch, batch_idx, dataloader_idx)

    @restoring_state
    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor | None:
        """The same under "test/", from the corrected posterior."""
        return self._score("test", self._concluded(fresh=batch_idx == 0), batch, batch_idx, dataloader_idx)

    @restoring_state
    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        """The DataFrame of `posterior.predict` for these rows. Its index is their place in the Dataset."""
        with self._full_precision():
            posterior = Posterior._of(self._frozen(fresh=batch_idx == 0))
            rows = {
                name: tensor.clone()
                for name, tensor in as_batch(batch, self._fit.approximation.target.schema).items()
            }
            if self.model.sequential:
                return posterior.predict(rows)
            table = posterior.predict(Rows(rows))
        index = predicted_rows(chosen(self.trainer.predict_dataloaders, dataloader_idx), batch_idx)
        if INDEX in rows and INDEX not in posterior.fitted.target.schema.shapes:
            index = rows[INDEX].tolist()
        return table.set_axis(index) if index and len(index) == len(table) else table

    @restoring_state
    def posterior(self) -> Posterior:
        """The corrected and checked posterior at the present parameters, as `ivi.fit` gives it.

        It warns if the result is not to be trusted. Further training does not change it.
        """
        posterior = Posterior._of(self._concluded(fresh=True))
        diagnostics = posterior.diagnostics()
        if self.global_rank == 0:
            with optional("the encoder's review"), self._full_precision():
                add_review(self.loggers, posterior.fitted)  # type: ignore[arg-type]
        if diagnostics.prior_conflict or not diagnostics.trusted:
            warn(str(diagnostics))
        return posterior

    def train_dataloader(self) -> Any:
        """For a `fit` that is given no loader: `train_set`, in batches of the objective's size."""
        if is_stream(data := self._request.data):
            return data if isinstance(data, DataLoader) else DataLoader(data, batch_size=_STREAM_BATCH)
        return Epoch(self._fit, self.trainer.world_size, partial(self._fit.follow, ranks_of(self.trainer)))

    def val_dataloader(self) -> Any:
        """For a `fit` that is given no loader: a Table's held-out rows."""
        return held_out_loader(self._fit.dataset.test)

    def get_extra_state(self) -> dict[str, Any]:
        # In the state_dict, which is all that a spawned process hands back.
        return self._fit.state_dict()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._fit.load_state_dict(state)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Adds the chains, and what `ivi.load` needs."""
        with self._full_precision():
            store(self._fit, checkpoint, ranks_of(self.trainer))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restores the chains, and builds the parts that the constructor was not given."""
        if MODULE_KEY not in checkpoint:
            raise InclusiveVIError(
                "This checkpoint was not written by a VariationalModule, or by one whose on_save_checkpoint does "
                "not call super(). To go on from another fit, pass its file as start_from."
            )
        check_version(checkpoint[KEY]["format_version"], "The checkpoint")
        request, record, first = self._request, migrate(checkpoint[KEY]), self._built
        if first is None or (first.dataset is request.dataset and request.read_as_in(record)):
            built, self._latest = rebuild(request, record, request.rows if first is None else request.dataset)
            self._recoded = bool(
                first and first.dataset.layout and data_difference(record, traced(first.dataset))
            )
            self._adopt(built)
        restore_parts(self._fit, record)
        self._fit.chains.load_state_dict(checkpoint[MODULE_KEY], self.global_rank)

    @property
    def _fit(self) -> LoaderFit:
        if self._built is None:
            raise InclusiveVIError("VariationalModule needs a model and its train_set, or else a checkpoint.")
        return self._built

    def _adopt(self, built: LoaderFit) -> None:
        self._built, self.approximation = built, built.approximation
        if built.options.optimizer is None:
            self.learning_rate = self.learning_rate or built.schedule.first_rate
        self.to(built.approximation.device, built.approximation.dtype)

    def _begin_epoch(self, batch: Any) -> None:
        """Done from the step, so that a subclass keeps these checks whichever hooks it overrides."""
        fit, loader = self._fit, self.trainer.train_dataloader
        refuse_unfair_layers(fit.approximation.target)
        fit.follow(ranks_of(self.trainer))
        fit.chains.share(fit.ranks)
        self._checked_epoch, fit.batch_norms = (
            self.current_epoch,
            list(filter(keeps_statistics, fit.approximation.reader.modules())),
        )
        if not isinstance(loader, Epoch):
            if self._recoded:
                raise InclusiveVIError(
                    "This run codes its table as an earlier release did, which the rows of your DataLoader may "
                    "not. Resume it with no loader, so that its batches come from train_set."
                )
            sampled, length = rows_of(loader)
            fit.batches.check_loader(sampled, length, batch)
            if fit.dataset.train.count != (length if sampled is None else len(sampled)):
                fit.batch_norms = []  # train_set may be only a small sample of the loader's rows

    def _conformed(self, batch: Any, *, held_out: bool = False) -> Batch:
        self._fit.follow()
        return self._fit.batches.conformed(batch, held_out=held_out)

    def _score(self, stage: str, fit: Fit, given: Any, batch_idx: int, dataloader_idx: int) -> Tensor | None:
        with self._full_precision():
            whole = self.model.sequential and not self._fit.feed.amortised
            if whole or not fit.target.has_likelihood:  # there are no rows to hold out
                self.log_dict(tagged(fit.preview().scalars), batch_size=1, sync_dist=True)
                return None
            batch = {name: tensor.clone() for name, tensor in self._conformed(given, held_out=True).items()}
            scores = fit.score_rows(batch)
        if scores is None:
            return None
        key = f"{stage}_{dataloader_idx}"
        if batch_idx == 0:
            fit.model.check(batch)
            self._scores[key], self._rows_scored = HeldOutScores(fit, shared=True), 0
        loaders = self.trainer.test_dataloaders if self.trainer.testing else self.trainer.val_dataloaders
        own = unpadded_rows(chosen(loaders, dataloader_idx))
        real = slice(None if own is None else max(own - self._rows_scored, 0))
        self._rows_scored += count_rows(batch)
        metrics: Any = self._scores[key]
        metrics.add(*tree_map_only(Tensor, lambda tensor: tensor[real], (batch, *scores)))
        for name, metric in metrics.used().items():
            options: dict[str, Any] = {"batch_size": count_rows(batch), "prog_bar": name == "log_likelihood"}
            self.log(f"{stage}/{name}", metric, metric_attribute=f"_scores.{key}.{name}", **options)
        return scores[0]

    def _frozen(self, fresh: bool) -> Fit:
        """A copy in evaluation mode. The last one serves, with its correction, until the parameters change."""
        if self._latest is None or (fresh and not self._fit.is_as(self._latest)):
            self._latest = self._fit.frozen()
        return self._latest

    def _concluded(self, fresh: bool) -> Fit:
        with self._full_precision():
            fit = self._frozen(fresh)
            if not fit.results:
                conclude(fit)
        return fit

    @contextmanager
    def _full_precision(self) -> Iterator[None]:
        """Without inference mode too, since drawing from DAIS and integrating rows out take gradients."""
        with torch.inference_mode(False), torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            yield
