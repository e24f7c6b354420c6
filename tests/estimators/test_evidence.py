import math
from dataclasses import replace

import pytest
import torch
from torch.distributions import Normal

import inclusive_vi as ivi
from inclusive_vi.estimators.evidence import importance_evidence
from inclusive_vi.randomness import Noise


def normal_log_weights(shape, sd):
    """For a standard normal target of mass e^5, and q = N(0, sd^2)."""
    noise = Noise("weights").normal(shape)
    return 5 + 0.5 * noise**2 * (1 - sd**2) + math.log(sd)


@pytest.mark.parametrize("order", [1.2, 2.0, 4.0])
def test_the_bounds_and_their_errors_match_closed_forms(order):
    sd = 1.5
    found = [importance_evidence(weights, order) for weights in normal_log_weights((200, 1000), sd)]
    exact = {
        ("estimate", "standard_error"): 5.0,
        ("lower", "lower_error"): 5 + 0.5 * (1 - sd**2) + math.log(sd),
        ("upper", "upper_error"): 5 + math.log(sd) - math.log(1 + order * (sd**2 - 1)) / (2 * order),
    }
    for (name, error), value in exact.items():
        scores = torch.tensor([(getattr(item, name) - value) / getattr(item, error) for item in found])
        assert abs(scores.mean()) < 0.3
        assert scores.std() == pytest.approx(1, abs=0.2)
    assert all(item.upper_supported and item.reliable for item in found)


def test_an_infinite_cubo_is_not_supported():
    found = importance_evidence(normal_log_weights((20_000,), 0.68))  # w has a mean, and no variance
    assert math.isfinite(found.upper)
    assert not found.upper_supported


def test_a_cubo_below_a_better_estimate_is_not_supported():
    found = importance_evidence(normal_log_weights((2000,), 1.5))
    assert found.upper_supported
    assert not replace(found, estimate=found.upper + 1).upper_supported


def test_an_unreliable_estimate_has_only_the_bounds_that_hold_for_an_interval():
    assert importance_evidence(normal_log_weights((2000,), 1.5)).interval == pytest.approx((5, 5), abs=0.1)
    found = importance_evidence(normal_log_weights((2000, 30), 0.5).sum(1))
    assert not found.reliable
    assert found.interval[0] < found.lower < 150 < found.interval[1] == math.inf


def test_a_lost_mode_leaves_no_upper_bound_although_the_weights_are_flat():
    def two_modes(z):  # normalised, so log Z = 0
        return Normal(torch.tensor([-2.0, 2.0]), 0.1).log_prob(z["a"]).logsumexp(0) - math.log(2)

    with pytest.warns(ivi.InclusiveVIWarning, match="another mode"):
        found = ivi.fit(two_modes, latents={"a": ivi.Latent()}, correction="imh").evidence()
    assert found.upper == pytest.approx(-math.log(2), abs=0.01)
    assert not found.upper_supported
    assert found.interval[0] < 0 < found.interval[1]
