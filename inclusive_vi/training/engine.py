"""A fit in progress. `ivi.fit` drives it in a plain loop, and the LightningModule a stretch at a time."""

import logging
from collections import defaultdict
from dataclasses import asdict
from typing import Any

import torch

from inclusive_vi.data.dataset import Dataset
from inclusive_vi.errors import InclusiveVIError, warn
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.posterior.kinds import make_posterior
from inclusive_vi.posterior.posterior import Posterior, TrainingRecord
from inclusive_vi.training.compiler import Compiler
from inclusive_vi.training.feed import Feed
from inclusive_vi.training.options import FitOptions
from inclusive_vi.training.ranks import Ranks
from inclusive_vi.training.schedule import Moments, Schedule
from inclusive_vi.training.stepper import Stepper
from inclusive_vi.training.update import Group, Update
from inclusive_vi.training.warm_start import warm_start

logger = logging.getLogger("inclusive_vi")

_WINDOWS_ALLOWED, _WINDOWS_EXPECTED = 40, 10  # in units of patience
_LONGEST_STRETCH, _LONGEST_HISTORY = 500, 1000
_MOST_SKIPPED = 0.5


class Engine:
    """Call `start` for a fresh fit or `load_state_dict` to resume, then `advance` until `finished`."""

    def __init__(
        self, approximation: Approximation, dataset: Dataset, options: FitOptions, ranks: Ranks | None = None
    ) -> None:
        self.approximation, self.dataset, self.options = approximation, dataset, options
        self.ranks = ranks or Ranks()
        target, family, objective = approximation.target, approximation.family, approximation.objective
        patience = options.patience or objective.patience(target, family)
        self.max_steps = _WINDOWS_ALLOWED * patience if options.max_steps is None else options.max_steps
        expected = min(self.max_steps, _WINDOWS_EXPECTED * patience) if options.stop else self.max_steps
        self.update = Update(approximation)
        self.compiler = Compiler(options.compile, expected, target.batcher)
        self.stepper = Stepper(self.update, self.compiler, self.ranks, options.optimizer)
        own_rate = self.stepper.optimizer.param_groups[0]["lr"] if self.stepper.optimizer else None
        rate = options.learning_rate or own_rate or objective.learning_rate or family.learning_rate
        self.schedule = Schedule(options, rate, patience)
        self.feed = Feed(approximation, dataset.train, options.seed, self.ranks)
        self.record = TrainingRecord(notes=list(dataset.notes))
        self.window: dict[str, Moments] = defaultdict(Moments)
        self.carry: Group = {}
        self.state: Group = {}

    @property
    def updates(self) -> int:
        return self.record.updates

    @property
    def finished(self) -> bool:
        return self.updates >= self.max_steps or (self.options.stop and self.schedule.converged)

    def start(self) -> None:
        parts, rows, seed = self.approximation, self.dataset.train, self.options.seed
        with torch.no_grad():
            parts.family.initialise(parts.target, rows)
        if self.options.warm_start:
            warm_start(parts, rows, parts.noise(seed, "warm start"))
        parts.objective.initialise(parts.target, parts.family, rows, parts.noise(seed, "objective"))
        self.carry = self.update.initial_carry(self.schedule.rate)
        noise = parts.noise(seed, "chains", self.ranks.rank)
        self.state = parts.objective.initial_state(parts.target, parts.family, rows, noise)

    def advance(self, count: int) -> dict[str, float]:
        """Make up to `count` updates, and return the means of their statistics."""
        end = min(self.updates + count, self.max_steps)
        totals: dict[str, Moments] = defaultdict(Moments)
        while self.updates < end and not self.finished:
            stop = min(end, self.schedule.window_end, self.updates + _LONGEST_STRETCH)
            for name, values in self._stretch(stop).items():
                totals[name].add(values)
                self.window[name].add(values)
                self.record.skipped += round(sum(values)) if name == "skipped" else 0
            if self.updates == self.schedule.window_end:
                self._close_window()
        means = _means(totals)
        if means:
            self.record.history.append({"update": self.updates, **means})
        if len(self.record.history) > _LONGEST_HISTORY:
            del self.record.history[1::2]
        return means

    def _stretch(self, stop: int) -> dict[str, list[float]]:
        objective, feed, stepper = self.approximation.objective, self.feed, self.stepper
        by_row = objective.row_state if feed.batches is not None else ()
        seen: dict[str, list[torch.Tensor]] = defaultdict(list)
        for update in range(self.updates, stop):
            method = objective.method_for(update)
            batch, rows = feed.batch(update)
            state = self.state | {name: self.state[name].index_select(1, batch["row"]) for name in by_row}
            carry, state, statistics = stepper(
                method, rows, self.carry, state, batch, feed.noise(update, method, rows)
            )
            for name in by_row:  # in place, so that an update's cost does not grow with the table
                state[name] = self.state[name].index_copy_(1, batch["row"], state[name])
            self.carry, self.state, self.record.updates = carry, state, update + 1
            for name, value in statistics.items():
                seen[name].append(value)
        return {name: self.ranks.average(torch.stack(values)).tolist() for name, values in seen.items()}

    def _close_window(self) -> None:
        objective, statistics = self.approximation.objective, _means(self.window)
        if statistics["skipped"] > _MOST_SKIPPED:
            raise InclusiveVIError(
                f"{statistics['skipped']:.0%} of the updates before update {self.updates:,} were not finite, and were "
                "skipped. Lower learning_rate (and a DAIS step size), check that each latent has its support, or use "
                "MSC, which rejects draws whose density is not finite."
            )
        self.schedule.close_window(
            self.window[objective.watched], self.carry["mean"], int(self.carry["count"])
        )
        if note := objective.review(statistics):
            logger.info(note)
            self.record.notes.append(note)
            for part in (self.stepper, self.feed):
                part.reset()
            self.schedule.restart()
        rate = self.carry["rate"]
        self.carry |= {"rate": rate.new_tensor(self.schedule.rate), "count": torch.zeros_like(rate)}
        self.window.clear()

    def snapshot(self) -> Posterior:
        """The posterior at the best parameters so far, not yet corrected. It shares this fit's modules."""
        count = int(self.carry["count"])
        self.update.publish(self.schedule.estimate(self.carry["parameters"], self.carry["mean"], count))
        self.record.converged = self.schedule.converged
        return make_posterior(
            self.approximation, self.dataset, self.record, self.options.seed, self.options.correction
        )

    def finish(self) -> Posterior:
        """The corrected and diagnosed posterior."""
        posterior = self.snapshot()
        if self.options.stop and not self.schedule.converged:
            warn(
                f"Training used all {self.max_steps:,} updates before q settled. Raise max_steps for a better q."
            )
        posterior.analyse()
        return posterior

    def state_dict(self) -> dict[str, Any]:
        """What resuming needs beyond the posterior's own record."""
        optimizer = self.stepper.optimizer
        return {
            "carry": dict(self.carry),
            "chains": {name: value.clone() for name, value in self.state.items()},
            "schedule": self.schedule.state_dict(),
            "window": {name: asdict(moments) for name, moments in self.window.items()},
            "optimizer": optimizer.state_dict() if optimizer else None,
        }

    def load_state_dict(self, state: dict[str, Any], record: TrainingRecord) -> None:
        """The approximation's own state is loaded first, by the caller."""
        device = self.approximation.device
        self.record = record
        self.carry = {name: value.to(device) for name, value in state["carry"].items()}
        self.state = {name: value.to(device, copy=True) for name, value in state["chains"].items()}
        self.schedule.load_state_dict(state["schedule"], device)
        self.window.update({name: Moments(**moments) for name, moments in state["window"].items()})
        if self.stepper.optimizer:
            self.stepper.optimizer.load_state_dict(state["optimizer"])


def _means(totals: dict[str, Moments]) -> dict[str, float]:
    return {name: moments.mean for name, moments in totals.items() if moments.count}
