"""A fit leaves torch as it found it, whatever other threads do and wherever Ctrl-C falls."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.distributions import Dirichlet, Exponential, Gamma, Normal, Poisson

import inclusive_vi as ivi
from inclusive_vi.randomness import derive_seed, seeded
from inclusive_vi.torch_internals.distributions import all_distributions
from inclusive_vi.torch_internals.inductor import dispatch_flags
from inclusive_vi.torch_internals.thread_state import ThreadState

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")

TIMES = torch.tensor([3.0, 3.5, 5.0])  # in single precision, and behind a bound, so that every override is on


def short_fit():
    def density(z):
        return Exponential(1.0).log_prob(TIMES - z["onset"]).sum() + Normal(0.0, 3.0).log_prob(z["onset"])

    latents = {"onset": ivi.Latent()}
    return ivi.fit(density, latents=latents, max_steps=2, warm_start=False, correction="none")


def global_state():
    return {
        "generator": torch.get_rng_state().tolist(),
        "distributions": {cls: dict(vars(cls)) for cls in all_distributions()},
        "dispatch flags": dispatch_flags(),
        "modules": dict(vars(nn.Module)),
        "warnings": list(warnings.filters),
    }


class Interrupter:
    """Raises KeyboardInterrupt where Python would: as a function starts, or after a call into C.

    Each point is known by its line and its caller's. Only those that change torch's state are of interest.
    """

    FILES = ("torch_internals", "contextlib", "overrides.py", "_functorch", "grad_mode", "_python_dispatch")

    def __init__(self, chosen=None):
        self.chosen, self.points = chosen, {}

    def __call__(self, frame, event, _):
        if event in ("call", "c_return") and any(part in frame.f_code.co_filename for part in self.FILES):
            point = (frame.f_code, frame.f_lasti, frame.f_back.f_code)
            self.points[point] = None
            if point == self.chosen:
                raise KeyboardInterrupt

    def run(self):
        """Whether it interrupted. The error is dropped late, as in a notebook."""
        before, kept = (ThreadState.now(), torch.is_inference_mode_enabled()), []
        sys.setprofile(self)
        try:
            short_fit()
        except BaseException as error:
            kept.append(error)
        finally:
            sys.setprofile(None)
        assert (ThreadState.now(), torch.is_inference_mode_enabled()) == before, self.chosen
        interrupted = bool(kept)
        kept.clear()
        assert (ThreadState.now(), torch.is_inference_mode_enabled()) == before, self.chosen
        return interrupted


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # Ctrl-C in a finaliser
def test_fits_that_are_interrupted_at_many_points_in_two_threads_leave_no_trace():
    expected = short_fit().sample(5, seed=0, correct=False)["onset"]
    before, survey = global_state(), Interrupter()
    assert not survey.run()
    points = list(survey.points)[::11]
    with ThreadPoolExecutor(2) as pool:
        interrupted = sum(pool.map(lambda point: Interrupter(point).run(), points))
    assert interrupted > 0.8 * len(points) > 30
    assert global_state() == before
    assert torch.equal(short_fit().sample(5, seed=0, correct=False)["onset"], expected)


def draws():
    ones = torch.ones(4)
    return [
        *(torch.randn(3), torch.rand_like(ones), torch.randint(2, 9, (3,)), torch.randperm(5)),
        *(nn.Linear(2, 2).weight, nn.functional.dropout(ones), torch.native_dropout(ones, 0.5, True)[0]),
        *(
            Gamma(ones, 1.0).sample(),
            Dirichlet(ones).sample(),
            Poisson(ones).sample(),
            torch.multinomial(ones, 2),
        ),
        torch.vmap(lambda mean: Normal(mean, 1.0).sample(), randomness="different")(ones),
    ]


@pytest.mark.parametrize("inference", [False, True])
def test_seeded_code_draws_what_the_seed_gives_and_never_from_the_global_generator(inference):
    before = torch.get_rng_state()
    with torch.inference_mode(inference), seeded("key"):
        found = draws()
    assert torch.equal(torch.get_rng_state(), before)
    with seeded("key"):
        assert all(map(torch.equal, found, draws()))
    with torch.random.fork_rng():
        torch.manual_seed(derive_seed("key"))
        assert all(map(torch.equal, found[:7], draws()))


def test_another_thread_keeps_its_stream_of_random_numbers():
    with torch.random.fork_rng():
        expected = [torch.rand(()) for _ in range(3)]
    found = [torch.rand(())]
    with seeded("key"):
        torch.rand(9)
        other = threading.Thread(target=lambda: found.append(torch.rand(())))
        other.start()
        other.join()
    assert [*found, torch.rand(())] == expected
