"""Compiled code against torch, on other points than those it was made and checked at."""

import math

import pytest
import torch
from torch.nn import functional

from inclusive_vi.compiling import operations
from inclusive_vi.compiling.compiled_rows import compile_rows
from inclusive_vi.compiling.on_demand import OnDemand
from inclusive_vi.compiling.statements import NotCompilable
from inclusive_vi.modelling.target import value_and_gradient
from inclusive_vi.models.time_series import volatility
from inclusive_vi.randomness import Noise

GROUP = torch.tensor([3, 0, 0, 5, 3, 3, 1])
WIDE, TALL = Noise("wide").normal((12, 6)), Noise("tall").normal((300, 12))


def written(x):
    copy = x.new_zeros(8)
    copy[1:7] = x
    copy[2] += x[0].exp()
    return copy * copy.flip(0)


def arithmetic(x):
    return [
        (2 - x) / (3 + x**2),
        x.abs() ** 1.3,
        x**3,
        (x**2 + 1).rsqrt(),
        x.clamp(-0.5, 0.7),
        x.maximum(x.roll(1)),
        x.sin(),
        x.erf(),
        x.atan(),
        torch.where(x > 0, x, 0.1 * x),
        torch.xlogy(x > 0, x.abs()),
        torch.logaddexp(x, x[0]),
        functional.softplus(x),
        functional.logsigmoid(x),
    ]


def reductions(x):
    grid = x.view(2, 3)
    return [
        grid.sum(0),
        grid.mean(1),
        grid.amax(1),
        grid.mT.logsumexp(0),
        x.cumsum(0),
        x.softmax(0),
        x * (x > -1).all(),
    ]


def moves(x):
    grid = x.view(2, 3)
    return [
        x[GROUP],
        x[GROUP - 6][GROUP > 0],
        grid[:, GROUP[:3] > 0],
        x.new_zeros(6).index_add(0, GROUP, x[GROUP].exp()),
        grid.gather(1, GROUP[1:5].view(2, 2) % 3),
        torch.cat([x[::2], x[4:]]),
        grid.triu(),
        x.diag_embed(),
        x.repeat(2),
        written(x),
        functional.pad(x, (1, 2)),
    ]


def products(x):
    lower = (x[:3, None] * x[3:]).tril() + 20 * torch.eye(3)
    return [
        WIDE @ x,
        TALL @ (WIDE @ x),
        x @ x,
        x.view(2, 3) @ x.view(3, 2),
        torch.linalg.solve_triangular(lower, x.view(3, 2), upper=False),
    ]


def factorisations(x):
    tall = WIDE * x
    square = tall @ tall.mT + torch.eye(12)
    lower = torch.linalg.cholesky_ex(square).L
    return [
        lower,
        torch.linalg.cholesky_ex(torch.stack([square[:2, :2], square[2:4, 2:4]]), upper=True).L,
        torch.linalg.solve_triangular(lower.mT, WIDE, upper=True),
        torch.linalg.solve_triangular(WIDE[:6], tall, upper=False, left=False, unitriangular=True),
    ]


@pytest.mark.parametrize("pieces", [factorisations, arithmetic, reductions, moves, products])
def test_values_and_gradients_are_those_of_torch(pieces):
    def one(x):
        flat = torch.cat([piece.flatten() for piece in pieces(x)])
        return flat @ torch.arange(1.0, len(flat) + 1).double().cos()

    def function(points):
        return value_and_gradient(torch.vmap(one), points)

    compiled = compile_rows(function, Noise(0).normal((2, 6)))
    for count in (1, 13):  # neither fills its last vector
        points = Noise(count).normal((count, 6))
        torch.testing.assert_close(compiled(points), list(function(points)), rtol=1e-11, atol=1e-11)


def test_special_functions_hold_over_the_whole_range():
    names = ["exp", "log", "log1p", "expm1", "sigmoid", "tanh", "sqrt", "lgamma", "digamma"]
    sizes = torch.cat([torch.logspace(-320, 308, 500, dtype=torch.float64), 40 * Noise(0).uniform((500,))])
    edges = torch.tensor(
        [0.0, 709.7, 709.9, -744.0, -746.0, math.inf, -math.inf, math.nan], dtype=torch.float64
    )
    values = torch.cat([sizes, -sizes, edges])[:, None]

    def function(x):
        return [getattr(x, name)() for name in names]

    for name, found, wanted in zip(
        names, compile_rows(function, values[600:602])(values), function(values), strict=True
    ):
        usual = (values > 1e-300) & (values < math.inf) if "gamma" in name else torch.ones_like(values).bool()
        floor = 1e-13 if "gamma" in name else 1e-300
        torch.testing.assert_close(
            found[usual], wanted[usual], rtol=1e-14, atol=floor, equal_nan=True, msg=name
        )


def test_a_wrong_rule_is_caught_before_any_use(monkeypatch):
    monkeypatch.setitem(operations._POINTWISE, "sin", "cos({0})")
    with pytest.raises(NotCompilable, match="other values"):
        compile_rows(lambda x: [x.sin()], Noise(0).normal((2, 3)))


def test_threads_share_the_rows(monkeypatch):
    compiled, points = (
        compile_rows(lambda x: [x.exp().sum(1)], Noise(0).normal((2, 3))),
        Noise(1).normal((37, 3)),
    )
    alone, compiled.seconds = compiled(points)[0], 1.0
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(compiled(points)[0], alone)


def test_code_is_kept_on_disk_and_serves_other_data(tmp_path, monkeypatch):
    monkeypatch.setenv("INCLUSIVE_VI_CACHE", str(tmp_path))
    points = Noise(0).normal((2, 6))
    for data in (WIDE, 2 * WIDE):
        torch.testing.assert_close(
            compile_rows(lambda x, data=data: [x @ data.mT], points)(points)[0], points @ data.mT
        )
    assert len(list(tmp_path.iterdir())) == 1


def test_it_waits_until_it_pays_and_does_without_a_compiler(monkeypatch):
    points = Noise(0).normal((2, 3))
    demand = OnDemand(lambda x: [x.exp().sum(1)])
    assert demand.after(1, points) is None and demand.after(100, points) is not None
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert OnDemand(lambda x: [x.exp().sum(1)]).now(points) is None


def test_no_loop_of_a_deep_blocked_recursion_is_optimised_away(monkeypatch):
    monkeypatch.setattr(volatility, "_BLOCK", 4)
    monkeypatch.setattr("inclusive_vi.compiling.toolchain._LONGEST_WELL_OPTIMISED", 0)
    weights, points = Noise("weights").normal((40,)), 0.3 * Noise(0).normal((3, 41))

    def one(x):
        return (volatility.autoregress(x[None, 1:], x[None, :1]).sin() * weights).sum()

    def function(given):
        return value_and_gradient(torch.vmap(one), given)

    torch.testing.assert_close(compile_rows(function, points)(2 * points), list(function(2 * points)))
