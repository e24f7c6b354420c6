"""A handful of the benchmark's random models, and the quadrature that judges them."""

import math

import pytest
from scipy import stats

import inclusive_vi as ivi
from benchmarks.accuracy.generated_models import attempt
from benchmarks.tools.quadrature import exact_moments
from inclusive_vi.checks.precision import chain_precision
from inclusive_vi.modelling.latent import Space
from inclusive_vi.policy import POLICY
from inclusive_vi.randomness import Noise


def test_the_quadrature_is_exact_and_declines_an_infinite_variance():
    def log_density(z):
        return stats.gamma.logpdf(z["a"], 0.5, scale=1e-4) + stats.norm.logpdf(
            z["b"], 1e6 + 1e4 * z["a"], 1.0
        )

    found = exact_moments(
        log_density, {"a": (0, math.inf), "b": (-math.inf, math.inf)}, {"a": 1e-4, "b": 1e6}
    )
    assert found["a"] == pytest.approx((5e-5, 5e-5 * 2**0.5), rel=0.01)
    assert found["b"] == pytest.approx((1e6 + 0.5, 1.5**0.5), abs=0.01)
    assert (
        exact_moments(lambda z: stats.cauchy.logpdf(z["a"]), {"a": (-math.inf, math.inf)}, {"a": 1.0}) is None
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_generated_model_is_right_and_trusted(seed):
    pytest.importorskip("pyro")
    outcome = attempt(seed)
    assert outcome.kind == "right and trusted", outcome


def test_chains_that_stick_in_a_thin_slice_disagree():
    draws = Noise("spike").uniform((400, 32, 1)) ** 3
    draws[:, :3] *= 1e-4  # where a third of the mass lies within a tenth of an sd
    space = Space({"p": ivi.Latent()})
    plain, ranked = (
        chain_precision(draws[:, :, None], space, POLICY, ranked=flag).r_hat for flag in (False, True)
    )
    assert plain < 1.05 < ranked
