import pytest
import torch
from torch.distributions import biject_to, constraints

import inclusive_vi as ivi
from inclusive_vi.modelling.latent import Space
from inclusive_vi.modelling.supports import describe_support, rebuild_support
from inclusive_vi.randomness import Noise

# Each with the entries of its constrained value that are free.
LATENTS = {
    "real": (ivi.Latent((2, 2)), [0, 1, 2, 3]),
    "positive": (ivi.Latent(support=constraints.positive), [0]),
    "below": (ivi.Latent(2, constraints.less_than(3.0)), [0, 1]),
    "interval": (ivi.Latent(2, constraints.interval(torch.tensor([-1.0, 2.0]).double(), 5.0)), [0, 1]),
    "simplex": (ivi.Latent((2, 3), constraints.simplex), [0, 1, 3, 4]),
    "correlation": (ivi.Latent((3, 3), constraints.corr_cholesky), [3, 6, 7]),
    "vector": (ivi.Latent(2, constraints.real_vector), [0, 1]),
    "ordered": (ivi.Latent(3, ivi.ordered), [0, 1, 2]),
    "positive_ordered": (ivi.Latent((2, 2), ivi.positive_ordered), [0, 1, 2, 3]),
}


@pytest.mark.parametrize(("latent", "free"), LATENTS.values(), ids=LATENTS)
def test_map_lands_in_the_support_with_the_right_jacobian(latent, free):
    space = Space({"z": latent})
    points = Noise(0).normal((2, 3, space.size))
    values, log_jacobian = space.constrain_with_jacobian(points)
    assert values["z"].shape == (2, 3, *latent.shape) and latent.support.check(values["z"]).all()
    assert torch.allclose(space.unconstrain(values), points)
    jacobian = torch.autograd.functional.jacobian(lambda point: space.flatten(point)[free], points[1, 2])
    assert torch.allclose(log_jacobian[1, 2], jacobian.det().abs().log())
    stored = Space({"z": ivi.Latent(latent.shape, rebuild_support(describe_support(latent.support)))})
    assert torch.equal(stored.flatten(points), space.flatten(points))


@pytest.mark.parametrize("size", [2, 5])
def test_correlation_factors_are_torchs(size):
    space = Space({"z": ivi.Latent((size, size), constraints.corr_cholesky)})
    points, torchs = Noise(0).normal((4, space.size)), biject_to(constraints.corr_cholesky)
    values, log_jacobian = space.constrain_with_jacobian(points)
    torch.testing.assert_close(values["z"], torchs(points))
    torch.testing.assert_close(log_jacobian, torchs.log_abs_det_jacobian(points, values["z"]))


def test_names():
    space = Space({"s": ivi.Latent(), "b": ivi.Latent(2, labels=["u", "v"]), "m": ivi.Latent((1, 2))})
    assert space.names == ["s", "b[u]", "b[v]", "m[0,0]", "m[0,1]"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shape": (0,)}, "positive whole numbers"),
        ({"support": "positive"}, "constraints.positive"),
        ({"shape": 2, "labels": ["a"]}, "1 labels"),
        ({"support": constraints.simplex}, "Give it a shape"),
        ({"shape": (2, 2), "support": constraints.positive_definite}, "corr_cholesky"),
    ],
)
def test_bad_latents_are_named(arguments, message):
    with pytest.raises(ivi.InclusiveVIError, match=message):
        Space({"z": ivi.Latent(**arguments)})
