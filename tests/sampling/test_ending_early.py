"""A fit shows how far it has come, and a time limit or Ctrl-C during correction loses nothing."""

import signal
import sys

import pytest

import inclusive_vi as ivi
from inclusive_vi import progress
from inclusive_vi.sampling.hmc import HamiltonianSampler

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")


@pytest.fixture(autouse=True)
def keyboard():
    """A process that a shell starts in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def fit(**options):
    return ivi.fit(
        lambda z: -(z["x"] ** 2), latents={"x": ivi.Latent()}, correction="hmc", max_steps=20, **options
    )


def interrupting(monkeypatch, times):
    run = HamiltonianSampler.run

    def interrupted(sampler, *arguments):
        for _ in range(times):
            signal.raise_signal(signal.SIGINT)
        return run(sampler, *arguments)

    monkeypatch.setattr(HamiltonianSampler, "run", interrupted)


def assert_ended_by(posterior, reason):
    assert len(posterior.fitted.chains.points) == 4 and not posterior.diagnostics().trusted
    assert any(f"ended early by {reason}" in text for text in posterior.diagnostics().messages)
    assert posterior.summary().loc["x", "sd"] == pytest.approx(0.5**0.5, rel=0.3)


def test_ctrl_c_gives_the_draws_so_far(monkeypatch):
    before = signal.getsignal(signal.SIGINT)
    interrupting(monkeypatch, 1)
    assert_ended_by(fit(), "Ctrl-C")
    assert signal.getsignal(signal.SIGINT) is before


def test_a_second_ctrl_c_does_not_wait(monkeypatch):
    interrupting(monkeypatch, 2)
    with pytest.raises(KeyboardInterrupt):
        fit()


def test_a_time_limit_gives_the_draws_so_far():
    assert_ended_by(fit(max_correction_seconds=1e-6), "the time limit")
    assert fit(max_correction_seconds=600).diagnostics().trusted


@pytest.mark.parametrize(
    ("quiet", "asked", "shown"), [(0, True, True), (0, False, False), (0, None, False), (600, True, False)]
)
def test_progress_is_shown_when_asked_for_and_only_after_a_while(monkeypatch, capsys, quiet, asked, shown):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", quiet)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    fit(progress=asked)
    written = capsys.readouterr().err
    assert ("Correcting by HMC" in written and "Training" in written) if shown else not written
