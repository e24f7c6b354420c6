"""Limits of time and of epochs."""

import itertools
from dataclasses import asdict

import pytest

import inclusive_vi as ivi
from inclusive_vi import progress
from inclusive_vi.modelling.target import FullDensity
from tests.training.cases import CASES, data, engine_for

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")


@pytest.fixture
def ticking(monkeypatch):
    """A second passes each time a limit is looked at."""

    class Clock:
        monotonic = itertools.count().__next__

    for module in ("progress", "training.options", "api", "lightning.run"):
        monkeypatch.setattr(f"inclusive_vi.{module}.time", Clock)


@pytest.mark.parametrize(
    "limit",
    [
        {"max_seconds": 40},
        {"max_seconds": 40, "trainer": {}},
        {"max_seconds": 40, "trainer": {"gradient_clip_val": 1}},
        {"trainer": {"max_time": "00:00:00:20"}},
    ],
)
def test_a_time_limit_ends_training(limit, ticking):
    options = {"objective": ivi.objectives.ELBO(draws=2), "warm_start": False, "correction": "none"}
    posterior = ivi.fit("LogisticRegression", data(), max_steps=400, stop=False, **options | limit)
    assert 0 < posterior.metrics()["updates"] <= 21


def test_a_time_limit_ends_the_warm_start(monkeypatch):
    calls, with_gradient = [], FullDensity.with_gradient
    monkeypatch.setattr(FullDensity, "with_gradient", lambda *given: calls.append(1) or with_gradient(*given))

    def count(seconds):
        calls.clear()
        with progress.limited(seconds):
            (engine := engine_for(CASES["MSC"]())).start()
        assert ("missed other modes" in str(engine.record.notes)) == (seconds is not None)
        return len(calls)

    assert 0 < count(-1) < count(None) / 2


def test_epochs_are_counted_across_a_change_of_processes():
    engine = engine_for(CASES["MSC per row"](), max_epochs=4)
    engine.start()
    engine.advance(6)
    state = engine.state_dict()
    state["chains"] *= 2  # as if two processes had made these updates: two epochs of three
    engine.load_state_dict(state, asdict(engine.record))
    assert engine.max_steps == 6 + 2 * 6
