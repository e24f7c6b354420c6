"""What every family of shared latents must do, at dimensions 1, 2 and 3."""

import pytest
import torch

import inclusive_vi as ivi
from inclusive_vi.families import WhitenedFamily
from inclusive_vi.families.density import Affine
from inclusive_vi.modelling.target import Target
from inclusive_vi.models import Gaussian, Schema
from inclusive_vi.randomness import Noise, seeded

EXPORTED = [getattr(ivi.families, name) for name in ivi.families.__all__]
FAMILIES = [cls for cls in EXPORTED if issubclass(cls, WhitenedFamily) and cls is not WhitenedFamily]

pytestmark = [
    pytest.mark.parametrize("size", [1, 2, 3]),
    pytest.mark.parametrize("cls", FAMILIES, ids=lambda cls: cls.__name__),
]


def build(cls, size, disturb=True):
    """A whitened family, its parameters moved off their start."""
    family = cls()
    with seeded(0), torch.no_grad():
        family.setup(Target(Gaussian([0.0] * size), Schema()))
        family.double()
        factor = torch.eye(size).double() + 0.3 * torch.ones(size, size).tril()
        family.start_at(torch.arange(1.0, size + 1).double(), factor)
        for parameter in family.parameters() if disturb else ():
            parameter += 0.3 * torch.randn_like(parameter) / max(parameter.shape[-1] / 3, 1)
    return family, factor


def test_draws_carry_their_own_density(cls, size):
    family, _ = build(cls, size)
    q = family()
    points, log_q = q.draw(Noise(0).normal((5, 4, family.noise_size)))
    assert points.shape == (5, 4, size) and log_q.shape == (5, 4)
    assert torch.allclose(q.log_prob(points), log_q, atol=1e-4)
    white, log_determinant = q.pull(points[0, 0])
    assert torch.allclose(q.push(white)[0], points[0, 0], atol=1e-4)
    jacobian = torch.autograd.functional.jacobian(lambda point: q.pull(point)[0], points[0, 0].detach())
    assert torch.allclose(-jacobian.det().abs().log(), log_determinant.reshape(()), atol=1e-4)


@torch.no_grad()
def test_density_is_normalised_and_is_that_of_the_draws(cls, size):
    family, _ = build(cls, size)
    q, noise = family(), Noise(1)
    points, log_q = q.draw(noise.normal((4000, family.noise_size)))
    # E_q[r / q] = 1 for any narrower density r only if log_q is the draws' true density.
    narrow = torch.distributions.Normal(points.mean(0), 0.5 * points.std(0))
    ratios = (narrow.log_prob(points).sum(-1) - log_q).exp()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / len(ratios) ** 0.5 < 0.2
    if isinstance(q, Affine):
        assert ((points.mean(0) - q.mean).abs() < 4 * (q.variance / len(points)).sqrt()).all()
        squares = (points - q.mean).square()
        assert ((squares.mean(0) - q.variance).abs() < 4 * squares.std(0) / len(points) ** 0.5).all()


def test_draws_and_density_are_differentiable(cls, size):
    family, _ = build(cls, size)
    points = family().sample(Noise(2).normal((8, family.noise_size)))
    for value in (points, family().log_prob(points.detach())):
        gradients = torch.autograd.grad(value.sum(), list(family.parameters()), materialize_grads=True)
        flat = torch.cat([gradient.flatten() for gradient in gradients])
        assert flat.isfinite().all() and flat.abs().max() > 1e-3


@torch.no_grad()
def test_starts_at_the_warm_start(cls, size):
    family, factor = build(cls, size, disturb=False)
    white = torch.cat([torch.zeros(1, size), torch.eye(size)]).double()
    centre, *columns = family().push(white)[0]
    assert torch.allclose(centre, torch.arange(1.0, size + 1).double(), atol=0.02)
    assert torch.allclose((torch.stack(columns) - centre).norm(dim=0), factor.norm(dim=1), rtol=0.03)
