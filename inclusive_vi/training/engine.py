"""A fit that applies its own gradients. `ivi.fit` drives it in a plain loop, and Lightning a stretch at a time."""

import math
from typing import Any

from torch import Tensor

from inclusive_vi import progress
from inclusive_vi.component import class_path
from inclusive_vi.errors import logger, warn
from inclusive_vi.fitted_posterior import Posterior
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.storage.files import plain
from inclusive_vi.storage.records import own_copy
from inclusive_vi.training.assembly import start
from inclusive_vi.training.compiled_batch import with_compiled_density
from inclusive_vi.training.compiler import Compiler
from inclusive_vi.training.stepper import Stepper
from inclusive_vi.training.training import Training, conclude
from inclusive_vi.training.update import Group, Update, open_window

_WINDOWS_ALLOWED, _WINDOWS_EXPECTED = 40, 10  # in units of patience
_SECONDS_FOR_COMPILING = 120  # under a shorter time limit, compiling could use up training's share


class Engine(Training):
    """Call `start` for a fresh fit or `load_state_dict` to resume, then `advance` until `finished`."""

    def prepare(self) -> None:
        super().prepare()
        parts, options, schedule = self.approximation, self.options, self.schedule
        self._extra_epochs = 0.0  # beyond what the count of updates implies, after a change of processes
        expected = self.max_steps
        if options.stop:
            expected = min(expected, parts.objective.warm_up + _WINDOWS_EXPECTED * schedule.patience)
        if (options.max_seconds or math.inf) < _SECONDS_FOR_COMPILING:
            expected = 0
        sweeps = parts.target.model.sequential  # tracing would unroll the loop over time
        if sweeps and options.compile is True:
            logger.info(
                "A state-space model's sweeps are compiled, and the rest of its update runs without compilation."
            )
        self.compiler = Compiler(False if sweeps else options.compile, expected, parts.target.batcher)
        self.update = Update(parts)
        self.stepper = Stepper(self.update, self.compiler, self.ranks, options.optimizer)
        if self.stepper.optimizer and not options.learning_rate:
            schedule.first_rate = self.stepper.optimizer.param_groups[0]["lr"] or schedule.first_rate
        self._all_rows: Batch | None = None
        self.carry: Group = {}

    @property
    def state(self) -> Group:
        return self.chains.state

    @property
    def max_steps(self) -> int:
        steps, epochs = self.options.max_steps, self.options.max_epochs
        if epochs is not None:
            by_epochs = round((epochs - self._extra_epochs) * self.feed.updates_per_epoch(self.ranks.size))
            return by_epochs if steps is None else min(steps, by_epochs)
        usual = self.approximation.objective.warm_up + _WINDOWS_ALLOWED * self.schedule.patience
        return usual if steps is None else steps

    @property
    def finished(self) -> bool:
        return self.updates >= self.max_steps or super().finished

    def start(self) -> None:
        parts, rows, seed = self.approximation, self.dataset.train, self.options.seed
        family = parts.family
        progress.stage("Finding the posterior")
        start(parts, rows, self.options)
        self.note_short_start()
        if self.ranks.size > 1:  # the same seed may round differently on other hardware
            parts.follow(self.ranks.broadcast(class_path(type(parts.family))))
            parts.load_state_dict(self.ranks.broadcast(plain(dict(parts.state_dict()))))
        if parts.family is not family:
            self.prepare()
        self.carry = self.update.initial_carry(self.schedule.rate)
        # A row's first chain is the same on every process, so a checkpoint need not ask whose it is.
        self.chains.start(rows, parts.noise(seed, "chains", 0 if self.chains.row_names else self.ranks.rank))

    def advance(self, count: int) -> dict[str, float]:
        """Make up to `count` updates, and return the means of their statistics."""
        self.run_until(self.updates + count)
        return self.read_means()

    def run_until(self, end: int) -> None:
        progress.stage("Training")
        while self.updates < end and not self.finished:
            stop = min(end, self.max_steps, self.next_stop)
            while self.updates < stop:
                self.observe(self._burst(stop) or self.step())
                progress.advance(f"{self.updates:,} updates")
                if self.overdue:
                    break
            self.take_stock()

    def _burst(self, stop: int) -> Group | None:
        """What several `step`s would do, with less between them, if they are compiled and share their rows."""
        feed, first, method_for = self.feed, self.updates, self.approximation.objective.method_for
        if feed.batches is not None:
            return None
        method, (batch, rows) = method_for(first), feed.batch(first)
        if not (function := self.stepper.repeatable(method, rows)):
            return None
        noises = feed.noises(first, method, rows)
        stop = min(stop, first + len(noises))
        stop = next((update for update in range(first, stop) if method_for(update) != method), stop)
        self.carry, state, statistics = function.repeat(
            self.carry, self.stepper.buffers, self.chains.of(batch), batch, noises[: stop - first]
        )
        self.chains.keep(batch, state)
        self.record.updates = stop
        return statistics

    def step(self) -> Group:
        """One update, which never waits for the device. It returns this process's part of the statistics."""
        feed, update = self.feed, self.updates
        method, weight = self.approximation.objective.method_for(update), feed.weight(update)
        batch, rows = feed.batch(update)
        noise = feed.noise(update, method, rows)
        if feed.batches is None:  # from the first update of every sitting, so that resuming stays exact
            batch = self._all_rows = with_compiled_density(feed) if self._all_rows is None else self._all_rows
        self.carry, state, statistics = self.stepper(
            method, rows, self.carry, self.chains.of(batch), batch, noise, weight, feed.share(rows)
        )
        self.chains.keep(batch, state)
        self.record.updates += 1
        return statistics if weight == 1 else {name: weight * value for name, value in statistics.items()}

    def window_mean(self) -> tuple[Tensor, int]:
        return self.carry["mean"], int(self.carry["count"])

    def close_window(self) -> bool:
        if changed := super().close_window():
            self.stepper.reset()
        self.carry = open_window(self.carry, self.schedule.rate)
        if self.approximation.objective.refreshes:
            self.publish()
            self.refresh()
        return changed

    def publish(self) -> None:
        """Put the best parameters so far into the modules."""
        self.update.publish(self.schedule.estimate(self.carry["parameters"], *self.window_mean()))

    def current(self) -> Fit:
        self.publish()
        return super().current()

    def snapshot(self) -> Posterior:
        return Posterior._of(self.current())

    def finish(self) -> Posterior:
        """The corrected and diagnosed posterior, with its scores on held-out rows."""
        fit = self.current()
        if (self.options.stop or self.updates < self.max_steps) and not self.settled and self.ranks.rank == 0:
            warn(
                f"Training used all {self.max_steps:,} updates before q settled. Raise max_steps for a better q."
                if self.updates >= self.max_steps
                else "A time limit or a callback ended training before q settled. Train on for a better q."
            )
        # The user's object keeps what was learned, but a second fit of it must not reach this posterior.
        fit.target.model = own_copy(fit.model)
        conclude(fit)
        return Posterior._of(fit)

    def state_dict(self) -> dict[str, Any]:
        """What resuming needs beyond the posterior's own record. Every process must call it."""
        optimizer = self.stepper.optimizer
        return {
            "carry": {name: value.clone() for name, value in self.carry.items()},
            **self.chains.state_dict(self.ranks),
            **self.progress(),
            "extra_epochs": self._extra_epochs,
            "optimizer": optimizer.state_dict() if optimizer else None,
            "optimizer_class": type(optimizer).__name__ if optimizer else None,
        }

    def load_state_dict(self, state: dict[str, Any], record: dict[str, Any]) -> None:
        """The approximation's own state is loaded first, by the caller."""
        device = self.approximation.device
        self.load_progress(state, record, device)
        self.carry = {name: value.to(device, copy=True) for name, value in state["carry"].items()}
        self.carry["rate"] = self.carry["rate"].new_tensor(self.schedule.rate)
        self.chains.load_state_dict(state, self.ranks.rank)
        then, now = map(self.feed.updates_per_epoch, (len(state["chains"]), self.ranks.size))
        self._extra_epochs = state.get("extra_epochs", 0.0) + (self.updates / then - self.updates / now)
        if self.stepper.optimizer:
            self.stepper.optimizer.load_state_dict(state["optimizer"])
