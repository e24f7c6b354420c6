"""With no updates at all, q is what the warm start found."""

import math

import pytest
import torch
from torch.distributions import Normal, constraints

import inclusive_vi as ivi
from inclusive_vi.api import as_model
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.models import Gaussian, LinearRegression
from inclusive_vi.randomness import Noise
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.options import FitOptions
from inclusive_vi.training.warm_start import warm_start


def warmed(model, latents=None, data=None):
    dataset = as_dataset(data)
    approximation = assemble(as_model(model, latents), dataset, None, "MSC", FitOptions())
    warm_start(approximation, dataset.train, approximation.noise(0))
    return approximation


def assert_found(approximation, mean, sd, tolerance=0.02):
    q = approximation.family()
    assert ((q.mean - mean).abs() < tolerance * sd).all()
    assert ((q.variance.sqrt() / sd - 1).abs() < tolerance).all()


@pytest.mark.parametrize("size", [2, 60])
def test_bad_scales_and_strong_correlations(size):
    sd = torch.logspace(4, -3, size).double()
    covariance = sd[:, None] * (0.9999 + 0.0001 * torch.eye(size).double()) * sd
    mean = 30 * sd * Noise(0).normal((size,))
    assert_found(warmed(Gaussian(mean, covariance)), mean, sd)


def test_regression_on_raw_columns():
    noise = Noise(1)
    x = torch.stack([torch.ones(1000).double(), 2000 + 5 * noise.normal((1000,))], 1)
    y = x @ torch.tensor([-2e6, 1e3]).double() + 2e4 * noise.normal((1000,))
    latents = {"b": ivi.Latent(2), "s": ivi.Latent(support=constraints.positive)}
    q = warmed(lambda z: Normal(x @ z["b"], z["s"]).log_prob(y).sum(), latents).family()
    best = torch.linalg.lstsq(x, y[:, None]).solution[:, 0]
    sd = ((y - x @ best).var() * (x.T @ x).inverse().diagonal()).sqrt()
    assert ((q.mean[:2] - best).abs() < 0.05 * sd).all() and torch.allclose(
        q.variance[:2].sqrt(), sd, rtol=0.02
    )


def test_thousands_of_coordinates_make_no_square_matrix():
    sd = torch.logspace(-3, 3, 3000).double()
    approximation = warmed(lambda z: Normal(5 * sd, sd).log_prob(z["x"]).sum(), {"x": ivi.Latent(3000)})
    assert_found(approximation, 5 * sd, sd)
    assert max(tensor.numel() for tensor in approximation.family.state_dict().values()) <= 3000 * 10


def test_a_funnel_is_not_started_in_its_neck():
    def funnel(z):
        return Normal(0, 3).log_prob(z["v"]) + Normal(0, (z["v"] / 2).exp()).log_prob(z["x"]).sum()

    assert (
        abs(warmed(funnel, {"v": ivi.Latent(), "x": ivi.Latent(9)}).family().mean[0]) < 1.5
    )  # the mode is -40


def test_the_mode_with_the_mass_wins_over_the_highest():
    def spike_and_bump(z):
        return torch.logaddexp(
            math.log(1e-2) + Normal(-1.0, 1e-3).log_prob(z["x"]), Normal(20.0, 1.0).log_prob(z["x"])
        )

    def wide_basins(z):
        return torch.logaddexp(-9 + Normal(-6.0, 1.0).log_prob(z["x"]), Normal(6.0, 1.0).log_prob(z["x"]))

    one = torch.ones(1).double()
    assert_found(warmed(spike_and_bump, {"x": ivi.Latent()}), 20 * one, one)
    approximation = warmed(wide_basins, {"x": ivi.Latent()})
    assert_found(approximation, 6 * one, one)
    assert [float(centre) for centre, _ in approximation.other_modes] == pytest.approx([-6], abs=0.01)


def test_a_large_table_is_searched_on_a_sample_and_polished_on_all():
    noise = Noise(2)
    x = noise.normal((40_000, 3))
    y = x.sum(1) + noise.normal((40_000,))
    model = LinearRegression(prior_scale=1.0, noise_scale=1.0, intercept=False)
    covariance = (x.T @ x + torch.eye(3)).inverse()
    assert_found(warmed(model, data={"x": x, "y": y}), covariance @ x.T @ y, covariance.diagonal().sqrt())
