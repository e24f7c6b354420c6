"""A fit in progress. `ivi.fit` drives it in a plain loop, and the LightningModule a stretch at a time."""

from collections import defaultdict
from typing import Any

import torch

from inclusive_vi import progress
from inclusive_vi.component import class_path
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.errors import logger, warn
from inclusive_vi.fitted_posterior import Posterior
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.posterior.fit import Fit, TrainingRecord
from inclusive_vi.storage.files import plain
from inclusive_vi.storage.records import own_copy
from inclusive_vi.training.assembly import start
from inclusive_vi.training.compiler import Compiler
from inclusive_vi.training.feed import Feed
from inclusive_vi.training.ledger import Ledger
from inclusive_vi.training.options import FitOptions
from inclusive_vi.training.ranks import Ranks
from inclusive_vi.training.schedule import Schedule
from inclusive_vi.training.shortcut import Shortcut
from inclusive_vi.training.stepper import Stepper
from inclusive_vi.training.update import Group, Update, open_window

_WINDOWS_ALLOWED, _WINDOWS_EXPECTED = 40, 10  # in units of patience


class Engine:
    """Call `start` for a fresh fit or `load_state_dict` to resume, then `advance` until `finished`."""

    def __init__(
        self, approximation: Approximation, dataset: Dataset, options: FitOptions, ranks: Ranks | None = None
    ) -> None:
        self.approximation, self.dataset, self.options = approximation, dataset, options
        self.ranks = ranks or Ranks()
        approximation.target.compiles = options.compile is not False
        self.prepare()

    def prepare(self) -> None:
        """Make all that depends on the family, which the warm start or a checkpoint may replace."""
        approximation, dataset, options = self.approximation, self.dataset, self.options
        target, family, objective = approximation.target, approximation.family, approximation.objective
        patience = options.patience or objective.patience(target, family)
        self.max_steps = _WINDOWS_ALLOWED * patience if options.max_steps is None else options.max_steps
        expected = min(self.max_steps, _WINDOWS_EXPECTED * patience) if options.stop else self.max_steps
        self.update = Update(approximation)
        sweeps = target.structure.in_time  # tracing would unroll the loop over time
        if sweeps and options.compile is True:
            logger.info(
                "A state-space model's sweeps are compiled, and the rest of its update runs without compilation."
            )
        self.compiler = Compiler(False if sweeps else options.compile, expected, target.batcher)
        self.stepper = Stepper(self.update, self.compiler, self.ranks, options.optimizer)
        own_rate = self.stepper.optimizer.param_groups[0]["lr"] if self.stepper.optimizer else None
        rate = options.learning_rate or own_rate or objective.learning_rate or family.learning_rate
        self.schedule = Schedule(options, rate, patience, target.shared_space.size)
        self.feed = Feed(approximation, dataset.train, options.seed, self.ranks)
        # Every process has all of a state-space model's series, and so chains of its own for each.
        self.sharded = objective.row_state if self.feed.indexed else ()
        self.ledger = Ledger(objective, self.schedule, TrainingRecord(notes=list(dataset.notes)))
        self.shortcut = Shortcut(approximation, dataset.train)
        self.carry: Group = {}
        self.state: Group = {}

    @property
    def record(self) -> TrainingRecord:
        return self.ledger.record

    @property
    def next_entry(self) -> int:
        return self.ledger.next_entry

    @property
    def updates(self) -> int:
        return self.record.updates

    @property
    def finished(self) -> bool:
        return self.updates >= self.max_steps or (self.options.stop and self.schedule.converged)

    def start(self) -> None:
        parts, rows, seed = self.approximation, self.dataset.train, self.options.seed
        family = parts.family
        progress.stage("Finding the posterior")
        start(parts, rows, self.options)
        if self.ranks.size > 1:  # the same seed may round differently on other hardware
            parts.follow(self.ranks.broadcast(class_path(type(parts.family))))
            parts.load_state_dict(self.ranks.broadcast(plain(dict(parts.state_dict()))))
        if parts.family is not family:
            self.prepare()
        self.carry = self.update.initial_carry(self.schedule.rate)
        noise = parts.noise(seed, "chains", self.ranks.rank)
        self.state = self._owned(parts.objective.initial_state(parts.target, parts.family, rows, noise))

    def advance(self, count: int) -> dict[str, float]:
        """Make up to `count` updates, and return the means of their statistics."""
        end = min(self.updates + count, self.max_steps)
        progress.stage("Training")
        totals: dict[str, float] = defaultdict(float)
        counts: dict[str, int] = defaultdict(int)
        while self.updates < end and not self.finished:
            for name, values in self._stretch(min(end, self.ledger.next_stop)).items():
                finite = self.ledger.add(name, values)
                totals[name], counts[name] = totals[name] + sum(finite), counts[name] + len(finite)
            if self.updates == self.schedule.window_end:
                self._close_window()
            if self.updates == self.next_entry or self.finished:
                self.ledger.extend_history()
        return {name: totals[name] / count for name, count in counts.items() if count}

    def _stretch(self, stop: int) -> dict[str, list[float]]:
        seen: dict[str, list[torch.Tensor]] = defaultdict(list)
        while self.updates < stop:
            for name, value in (self._burst(stop) or self.step()).items():
                seen[name].append(value)
            progress.advance(f"{self.updates:,} updates")
        vectors = [torch.hstack(values).to(self.approximation.dtype) for values in seen.values()]
        pieces = self.ranks.average(torch.cat(vectors)).cpu().split([len(vector) for vector in vectors])
        return {name: piece.tolist() for name, piece in zip(seen, pieces, strict=True)}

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
        self.carry, self.state, statistics = function.repeat(
            self.carry, self.stepper.buffers, self.state, batch, noises[: stop - first]
        )
        self.record.updates = stop
        return statistics

    def step(self) -> Group:
        """One update, which never waits for the device. It returns this process's part of the statistics."""
        objective, feed, update = self.approximation.objective, self.feed, self.updates
        method, weight = objective.method_for(update), feed.weight(update)
        batch, rows = feed.batch(update)
        by_row = objective.row_state if feed.batches is not None else ()
        state = self.state
        if by_row:
            places = batch["row"] // self.ranks.size
            state = state | {name: state[name].index_select(1, places) for name in by_row}
        noise = feed.noise(update, method, rows)
        with self.shortcut.taken():
            carry, state, statistics = self.stepper(
                method, rows, self.carry, state, batch, noise, weight, feed.share(rows)
            )
        for name in by_row:  # in place, so that an update's cost does not grow with the table
            state[name] = self.state[name].index_copy_(1, places, state[name])
        self.carry, self.state, self.record.updates = carry, state, update + 1
        return statistics if weight == 1 else {name: weight * value for name, value in statistics.items()}

    def _close_window(self) -> None:
        if self.ledger.close_window(self.carry["mean"], int(self.carry["count"])):
            for part in (self.stepper, self.feed):
                part.reset()
        self.carry = open_window(self.carry, self.schedule.rate)
        if self.approximation.objective.refreshes:
            self._publish()
            self.approximation.refresh(
                self.dataset.train, self.schedule.rate, self.options.seed, self.updates
            )

    def _publish(self) -> None:
        count = int(self.carry["count"])
        self.update.publish(self.schedule.estimate(self.carry["parameters"], self.carry["mean"], count))

    def snapshot(self) -> Posterior:
        """The posterior at the best parameters so far, not yet corrected. It shares this fit's modules."""
        self._publish()
        self.record.converged = self.schedule.converged
        return Posterior(
            self.approximation, self.dataset, self.record, self.options.seed, self.options.correction
        )

    def finish(self) -> Posterior:
        """The corrected and diagnosed posterior, with its scores on held-out rows."""
        posterior = self.snapshot()
        fit = posterior.fitted
        if self.options.stop and not self.schedule.converged and self.updates >= self.max_steps:
            warn(
                f"Training used all {self.max_steps:,} updates before q settled. "
                "Raise max_steps for a better q."
            )
        # The user's object keeps what was learned, but a second fit of it must not reach this posterior.
        fit.target.model = own_copy(fit.model)
        conclude(fit)
        return posterior

    def state_dict(self) -> dict[str, Any]:
        """What resuming needs beyond the posterior's own record. Every process must call it."""
        optimizer, by_row = self.stepper.optimizer, self.sharded
        states = self.ranks.gather({name: value.to("cpu", copy=True) for name, value in self.state.items()})
        return {
            "carry": {name: value.clone() for name, value in self.carry.items()},
            "chains": [{name: state[name] for name in state if name not in by_row} for state in states],
            "row_chains": {name: _interleave([state[name] for state in states]) for name in by_row},
            **self.ledger.state_dict(),
            "optimizer": optimizer.state_dict() if optimizer else None,
            "optimizer_class": type(optimizer).__name__ if optimizer else None,
        }

    def load_state_dict(self, state: dict[str, Any], record: TrainingRecord) -> None:
        """The approximation's own state is loaded first, by the caller.

        With more processes than before, the new ones start from copies of the others' chains.
        """
        device = self.approximation.device
        self.ledger.load_state_dict(state, record, device)
        self.carry = {name: value.to(device, copy=True) for name, value in state["carry"].items()}
        self.carry["rate"] = self.carry["rate"].new_tensor(self.schedule.rate)
        chains = state["chains"][self.ranks.rank % len(state["chains"])] | state["row_chains"]
        self.state = {name: value.to(device, copy=True) for name, value in self._owned(chains).items()}
        if self.stepper.optimizer:
            self.stepper.optimizer.load_state_dict(state["optimizer"])

    def _owned(self, state: Group) -> Group:
        """Of the chains of all rows, those of this process's rows."""
        shard = slice(self.ranks.rank, None, self.ranks.size)
        return state | {name: state[name][:, shard].contiguous() for name in self.sharded}


def conclude(fit: Fit) -> None:
    """Correct and diagnose, and score the held-out rows."""
    if 0 < fit.record.updates <= (opening := fit.approximation.objective.opening):
        warn(
            f"Training ended within its opening of {opening:,} updates, before the chains began, so q may be too "
            "narrow. Train for longer, or name a kernel, as in MSC(CIS(proposals=9))."
        )
    fit.analyse()
    own = fit.results.get("metrics", {})
    if fit.dataset.test is not None and "test_log_likelihood" not in own:
        from inclusive_vi.posterior.held_out_metrics import held_out_metrics  # slow to import

        fit.results["metrics"] = held_out_metrics(fit) | own


def _interleave(shards: list[torch.Tensor]) -> torch.Tensor:
    first = shards[0]
    whole = first.new_empty((len(first), sum(shard.shape[1] for shard in shards), *first.shape[2:]))
    for rank, shard in enumerate(shards):
        whole[:, rank :: len(shards)] = shard
    return whole
