"""A density that rises without bound at a wall."""

import pytest
import torch
from torch.distributions import Beta, Gamma, Normal, constraints

import inclusive_vi as ivi


def fit(prior, support=constraints.real):
    def log_density(z):
        return Normal(0.0, 1.0).log_prob(z["other"]) + prior.log_prob(z["p"])

    latents = {"other": ivi.Latent(), "p": ivi.Latent(support=support)}
    return ivi.fit(log_density, latents=latents, correction="hmc").diagnostics()


@pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")
def test_a_spike_at_an_undeclared_wall_is_named_and_its_mend_works():
    spike = Beta(*torch.tensor([0.5, 23.0], dtype=torch.float64))
    found = fit(spike)
    assert not found.trusted
    assert "without bound at a limit of p" in found.messages[0]
    assert fit(spike, constraints.unit_interval).trusted


@pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")
def test_a_peak_of_finite_height_at_a_wall_is_no_spike():
    assert fit(Gamma(1.0, 20.0)).trusted
