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

from inclusive_vi.data.torch_rows import as_batch
from inclusive_vi.errors import InclusiveVIError, warn
from inclusive_vi.families.density import Density
from inclusive_vi.families.family import Family
from inclusive_vi.fitted_posterior import Posterior
from inclusive_vi.lightning.tensorboard import tagged
from inclusive_vi.modelling.latent import Latent
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.target import count_rows
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.posterior.held_out_metrics import HeldOutScores
from inclusive_vi.training.assembly import ModelLike
from inclusive_vi.training.engine import conclude
from inclusive_vi.training.from_loaders.live_networks import refuse_unfair_layers
from inclusive_vi.training.from_loaders.loader_fit import LoaderFit
from inclusive_vi.training.from_loaders.opening import Request, store
from inclusive_vi.training.options import FitOptions, OptimizerFactory
from inclusive_vi.training.ranks import Ranks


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
        seed: Of the warm start and of the draws. By default that of `lightning.seed_everything`, or 0.
        warm_start: Find and whiten the posterior of shared latents first.
        correction: As for `ivi.fit`.
        dtype: By default "float64", and "float32" where latents are per-row.
        start_from: An earlier fit, or its file, whose family and model parameters take the warm start's place.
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
            seed, None, learning_rate, optimizer, warm_start, decay,
            correction=correction, dtype=dtype, start_from=start_from,
        )  # fmt: skip
        self.learning_rate, self._lr_scheduler = learning_rate, lr_scheduler
        self._request = Request(model, train_set, latents, family, objective, options)
        self._scores = torch.nn.ModuleDict()
        self._built: LoaderFit | None = None
        self._latest: Fit | None = None
        self._checked_epoch: int | None = None
        if self._request.is_complete:
            self._adopt(self._request.build())

    @property
    def model(self) -> Model:
        """The model, whose parameters are learned in place."""
        return self._fit.parts.target.model

    @property
    def family(self) -> Family:
        """The family, whose parameters are learned in place."""
        return self._fit.parts.family

    @property
    def objective(self) -> Objective:
        """The objective. Those of the DAIS family have parameters too."""
        return self._fit.parts.objective

    def setup(self, stage: str) -> None:
        """Without a `train_set`, that of a LightningDataModule serves."""
        data = getattr(self.trainer, "datamodule", None)
        if self._built is None and stage == "fit" and data is not None and self._request.model is not None:
            try:
                held_out = data.val_dataloader()
            except MisconfigurationException:  # it has none
                held_out = None
            self._request.data = data.train_dataloader()
            self._adopt(self._request.build(held_out))

    def forward(self, batch: Any = None) -> Density:
        """q over the unconstrained latents, given these rows if the family is an encoder."""
        return self.family(None if batch is None else self._fit.evaluated(batch))

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """The loss, whose gradient is the objective's update. Its value measures nothing: watch "train/..."."""
        if first := batch_idx == 0 or self._checked_epoch != self.current_epoch:
            self._begin_epoch(batch)
        loss, _, statistics = self._fit.step(batch, self._ranks)
        # Logging them all costs as much as a small model's update, so it waits until a logger will write.
        written = first or (self.global_step + 1) % (getattr(self.trainer, "log_every_n_steps", 1) or 1) == 0
        for name, value in statistics.items():
            if (watched := name == self.objective.watched) or written:
                self.log(f"train/{name}", value, prog_bar=watched)
        return loss

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        """Skips an update whose gradient is not finite."""
        self._fit.drop_gradient_unless_finite(optimizer)

    def on_train_end(self) -> None:
        """Gives the encoder's batch normalisation the statistics of the training rows, not of the last batches."""
        self._fit.settle_statistics(self.trainer.train_dataloader)

    def configure_optimizers(self) -> Any:
        """`optimizer` and `lr_scheduler`. Override it for parameter groups and the like."""
        options, parameters = (
            self._request.options,
            [item for item in self.parameters() if item.requires_grad],
        )
        optimizer = (options.optimizer or partial(torch.optim.Adam, lr=self._fit.rate))(parameters)
        for group in optimizer.param_groups:
            group["lr"] = self.learning_rate or group["lr"]
        if self._lr_scheduler is not None:
            scheduler = self._lr_scheduler(optimizer)
            return [optimizer], [{"scheduler": scheduler, "monitor": getattr(scheduler, "monitor", None)}]
        if not (options.decay and 0 < (steps := self.trainer.estimated_stepping_batches) < math.inf):
            return optimizer
        cosine = LambdaLR(optimizer, lambda step: (1 + math.cos(math.pi * min(step / steps, 1))) / 2)
        return [optimizer], [{"scheduler": cosine, "interval": "step"}]

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor | None:
        """Logs "held_out/log_likelihood", with "error" or "rmse", from a few of q's own draws.

        It returns each row's log likelihood.
        """
        return self._score("held_out", self._fit.snapshot(), batch, batch_idx, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor | None:
        """The same under "test/", from the corrected posterior."""
        return self._score("test", self._concluded(fresh=batch_idx == 0), batch, batch_idx, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        """The DataFrame of `posterior.predict` for these rows."""
        with self._full_precision():
            posterior = Posterior._of(self._frozen(fresh=batch_idx == 0))
            rows = {name: tensor.clone() for name, tensor in as_batch(batch).items()}
            return posterior.predict(rows if self._fit.parts.target.structure.in_time else Rows(rows))

    def posterior(self) -> Posterior:
        """The corrected and checked posterior at the present parameters, as `ivi.fit` gives it.

        It warns if the result is not to be trusted. Further training does not change it.
        """
        posterior = Posterior._of(self._concluded(fresh=True))
        diagnostics = posterior.diagnostics()
        if diagnostics.prior_conflict or not diagnostics.trusted:
            warn(str(diagnostics))
        return posterior

    def train_dataloader(self) -> DataLoader:
        """For a `fit` that is given no loader: `train_set`, in batches of the objective's size."""
        stream = self._request.stream_loader()
        return self._fit.feed.training_loader() if stream is None else stream

    def val_dataloader(self) -> Any:
        """For a `fit` that is given no loader: a Table's held-out rows."""
        return self._fit.held_out_loaders()

    def get_extra_state(self) -> dict[str, Any]:
        # In the state_dict, which is all that a spawned process hands back.
        return self._fit.progress()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._fit.load_progress(state)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Adds the chains, and what `ivi.load` needs."""
        with self._full_precision():
            store(self._fit, checkpoint, self._ranks)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restores the chains, and builds the parts that the constructor was not given."""
        if self._built is None:
            built, self._latest = self._request.rebuild(checkpoint)
            self._adopt(built)
        self._request.restore(self._fit, checkpoint)

    @property
    def _fit(self) -> LoaderFit:
        if self._built is None:
            raise InclusiveVIError("VariationalModule needs a model and its train_set, or else a checkpoint.")
        return self._built

    @property
    def _ranks(self) -> Ranks:
        return Ranks(self.global_rank, self.trainer.world_size)

    def _adopt(self, built: LoaderFit) -> None:
        self._built, self.approximation = built, built.parts
        if built.options.optimizer is None:
            self.learning_rate = self.learning_rate or built.rate
        self.to(built.parts.device, built.parts.dtype)

    def _begin_epoch(self, batch: Any) -> None:
        """Done from the step, so that a subclass keeps these checks whichever hooks it overrides."""
        refuse_unfair_layers(self._fit.parts.target)
        self._fit.follow()
        self._fit.feed.check_loader(self.trainer.train_dataloader, batch)
        self._fit.chains.share(self._ranks)
        self._checked_epoch = self.current_epoch

    def _score(self, stage: str, fit: Fit, given: Any, batch_idx: int, dataloader_idx: int) -> Tensor | None:
        with self._full_precision():
            if fit.target.structure.in_time or not fit.target.has_likelihood:  # there are no rows to hold out
                self.log_dict(tagged(fit.preview().scalars), batch_size=1, sync_dist=True)
                return None
            batch = {name: tensor.clone() for name, tensor in self._fit.evaluated(given).items()}
            scores = fit.score_rows(batch)
        if scores is None:
            return None
        key = f"{stage}_{dataloader_idx}"
        if batch_idx == 0:
            fit.model.check(batch)
            self._scores[key] = HeldOutScores(fit, shared=True)
        metrics: Any = self._scores[key]
        metrics.add(batch, *scores)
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
