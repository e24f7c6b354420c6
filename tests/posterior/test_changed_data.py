"""Draws beyond those that were kept are of the posterior that was fitted, or are refused."""

import pytest
import torch

import inclusive_vi as ivi

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")


def test_a_density_that_reads_other_data_now_is_refused():
    data = {"centre": 0.0}
    posterior = ivi.fit(
        lambda z: -0.5 * (z["m"] - data["centre"]) ** 2, latents={"m": ivi.Latent()}, max_steps=0
    )
    assert abs(posterior.sample(20_000)["m"].mean()) < 0.03
    data["centre"] = 1.0
    assert abs(posterior.sample(4000)["m"].mean()) < 0.06
    with pytest.raises(ivi.InclusiveVIError, match="changed since the fit"):
        posterior.sample(20_000)


@pytest.mark.parametrize("model", ["LinearRegression", "ProbabilisticPCA"])
def test_rows_that_were_changed_in_place_are_refused(model):
    x = torch.randn(30, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    data = {"x": x, "y": x.sum(1).sin()}
    posterior = ivi.fit(model, data, max_steps=5, correction="imh", compile=False)
    x += 1
    with pytest.raises(ivi.InclusiveVIError, match="changed since the fit"):
        posterior.sample(70_000)
