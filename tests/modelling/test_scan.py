import itertools
import math
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.distributions import Bernoulli, Categorical, Gamma, Normal, Poisson, StudentT
from torch.utils._pytree import tree_leaves, tree_map

import inclusive_vi as ivi
from inclusive_vi.compiling.compiled_rows import compile_rows
from inclusive_vi.compiling.tracing import Trace
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.modelling.batching import validation
from inclusive_vi.modelling.cost import count_cost
from inclusive_vi.modelling.recursion import loop
from inclusive_vi.modelling.recursion import scan as scanning
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.options import FitOptions

pytestmark = pytest.mark.filterwarnings("error::inclusive_vi.InclusiveVIWarning")


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


Y, SYMBOLS = normal(6, seed=1), torch.tensor([2, 0, 1, 1, 2, 0])


def python_loop(step, first, inputs):
    carry, outputs = first, []
    for index in range(len(tree_leaves(inputs)[0])):
        carry, output = step(carry, tree_map(lambda item, index=index: item[index], inputs))
        outputs.append(output)
    return carry, tree_map(lambda *column: None if column[0] is None else torch.stack(column), *outputs)


@pytest.fixture(autouse=True)
def loops(monkeypatch):
    """The loops that this test makes."""
    monkeypatch.setattr(scanning, "_KNOWN", {})
    scanning._NEW_IN_A_ROW.clear()
    with validation(False), mock.patch.dict(loop.LOOPS, clear=True):
        yield loop.LOOPS


@pytest.fixture(params=["compiled", "traced"])
def compiled(request, monkeypatch):
    if request.param == "traced":
        monkeypatch.setenv("CXX", "absent")
    return request.param == "compiled"


def total(scan, model):
    def function(z):
        leaves = [leaf for leaf in tree_leaves(model(scan, z)) if leaf is not None]
        return sum(
            leaf.flatten().double() @ (torch.arange(leaf.numel()).double() + k).cos()
            for k, leaf in enumerate(leaves)
        )

    return function


def with_gradient(function, points):
    points = points.clone().requires_grad_()
    value = torch.vmap(function)(points)
    return value.detach(), torch.autograd.grad(value.sum(), points)[0]


def assert_as_the_loop(model, points=None):
    points = normal(3, 9) if points is None else points
    found = with_gradient(total(ivi.scan, model), points)
    torch.testing.assert_close(found, with_gradient(total(python_loop, model), points), rtol=1e-9, atol=1e-9)


def autoregression(scan, z):
    return scan(lambda level, y: (torch.tanh(z[0] * level + y * z[1]), level), z[2], Y)


def trees(scan, z):
    def step(carry, entry):
        (a, b), count = carry["pair"], carry["count"]
        drift = torch.where(entry["y"].isnan(), 0.0, entry["y"]) * entry["gain"] / (count + 1)
        return {"count": count + 1, "pair": (b, a.sin() + drift)}, [None, a * b, count > 2]

    first = {"pair": (z[:2], Y[:2]), "count": torch.tensor(0)}
    last, outputs = scan(step, first, {"y": Y.where(Y > -1, math.nan), "gain": z[3:]})
    return last["pair"], last["count"], outputs


def hidden_markov(scan, z):
    moves, emissions = z[:4].view(2, 2).log_softmax(1), z[3:].view(2, 3).log_softmax(1)

    def step(joint, symbol):
        return (joint[:, None] + moves).logsumexp(0) + emissions[:, symbol], None

    return scan(step, torch.tensor([0.3, 0.7], dtype=torch.float64).log(), SYMBOLS)[0].logsumexp(0)


def arithmetic(scan, z):
    def step(x, y):
        a, b, c = x
        positive = F.softplus(x) + 0.1
        terms = [
            *(positive.sqrt(), positive.log1p(), positive**a, 2**x, x**3, positive.rsqrt(), x.expm1(), 1 - x),
            *(x.abs(), x.clamp(-0.3, 0.4), x.clamp(min=y), x.relu(), x.maximum(-x * b), x.erf(), x.atan2(c)),
            *(x.sigmoid(), F.logsigmoid(x), x.logaddexp(y), x.softmax(0), x.log_softmax(0), x.cumsum(0)),
            *(x - x.mean(), x / x.amax(), x * x.min(), x.max(0).values, x.var()),
            *(x.std(0, correction=0), x * ((x > y) & ~(x > 1)), x.lerp(y, 0.3), F.silu(x)),
            *(Gamma(positive, 2.0).log_prob(y.exp()), StudentT(positive, a, 1.0).log_prob(y)),
            *(Bernoulli(logits=x).log_prob((y > 0).double()), Poisson(positive).log_prob(y.abs().floor())),
        ]
        return torch.stack([b.cos(), c * y, a.tanh()]), terms

    return scan(step, z[:3], Y * z[3:])


def arrays(scan, z):
    matrix, order = z.view(3, 3), torch.tensor([2, 0, 2])

    def step(x, symbol):
        outer, written = x[:, None] * x.flip(0), x.clone()
        written[1:] *= x[0]
        terms = [
            *(outer @ matrix.T, x @ matrix, x @ x, F.linear(x, matrix, z[:3]), outer.tril(), x.diag_embed()),
            *(outer[order], outer[:, order], outer[order, order]),
            *(x[[1, 0]], outer.diagonal(), outer.T[1:, ::2]),
            *(x.gather(0, order), outer.index_select(1, order), x.index_add(0, order, x)),
            *(outer.mean(1), written),
            *(torch.cat([outer, matrix], 1), x.roll(1)),
            *(x.repeat(2), torch.einsum("ij,j,jk->k", outer, x, matrix)),
            *(outer[None, ..., symbol], Categorical(logits=x).log_prob(symbol), x.detach() * x),
        ]
        return (matrix @ x).tanh(), terms

    return scan(step, z[:3], SYMBOLS)


def lookups(scan, z):
    """At positions that differ between steps, and between draws."""
    few, many = torch.linspace(-1, 1, 3).double(), torch.linspace(-2, 2, 60).double()

    def step(x, entry):
        symbol, y = entry
        near, at = (
            torch.searchsorted(few, x.detach() * 1).clamp_max(2),
            torch.searchsorted(many, y, right=True),
        )
        square = z.view(3, 3) * y
        terms = [square[near, symbol - 3], square[:, near], square.gather(1, near[:, None]), many[at] * x]
        terms += [
            square.index_select(0, near),
            x.scatter_add(0, near, x * y),
            x.index_add(0, near, x, alpha=2),
        ]
        return x.roll(1) * x[near].cos(), [*terms, (3 * x).long()]

    return scan(step, z[:3], (SYMBOLS, Y))


def kalman_filter(scan, z):
    moves, identity = 0.5 * z[:4].view(2, 2), torch.eye(2).double()

    def step(belief, y):
        mean, spread = moves @ belief[0], moves @ belief[1] @ moves.T + z[4].exp() * identity
        root = torch.linalg.cholesky(spread + identity)
        half = torch.linalg.solve_triangular(root, spread, upper=False)
        white = torch.linalg.solve_triangular(root, (y - mean)[:, None], upper=False)[:, 0]
        return (mean + white @ half, spread - half.T @ half), white @ white + root.diagonal().log().sum()

    return scan(step, (z[5:7], identity), Y.view(3, 2))[1]


def nested(scan, z):
    def year(level, y):
        level, _ = scan(
            lambda inner, _: (inner + 0.1 * torch.sin(z[0] * inner), None), level, torch.arange(3)
        )
        return level + y, level

    return scan(year, z[1], Y)


@pytest.mark.parametrize(
    "model", [autoregression, trees, hidden_markov, arithmetic, arrays, lookups, kalman_filter, nested]
)
def test_values_and_gradients_are_those_of_the_python_loop(model, compiled, loops):
    assert_as_the_loop(model)
    assert [item.compiled is not None for item in loops.values()] == [compiled] * 2


def test_a_step_with_no_compiled_form_runs_as_its_traced_graph(loops):
    def factorising(scan, z):
        def step(spread, y):
            root = torch.linalg.cholesky(spread + torch.eye(3))
            return root.T @ root * z[0].sigmoid(), torch.linalg.solve(root, y * z[:3])

        return scan(step, z.view(3, 3) @ z.view(3, 3).T, Y)

    assert_as_the_loop(factorising)
    assert [item.compiled for item in loops.values()] == [None, None]


def test_a_hidden_markov_model_sums_over_every_path():
    points = normal(2, 9)
    for z, found in zip(points, torch.vmap(lambda z: hidden_markov(ivi.scan, z))(points), strict=True):
        moves, emissions = z[:4].view(2, 2).softmax(1).tolist(), z[3:].view(2, 3).softmax(1).tolist()
        expected = sum(
            (0.3, 0.7)[path[0]]
            * math.prod(
                moves[a][b] * emissions[b][y] for a, b, y in zip(path, path[1:], SYMBOLS, strict=False)
            )
            for path in itertools.product(range(2), repeat=7)
        )
        assert found.item() == pytest.approx(math.log(expected), abs=1e-12)


def test_first_and_second_derivatives_reach_latents_and_parameters(compiled):
    def function(points, weight):
        def one(z):
            return ivi.scan(
                lambda h, y: (torch.tanh(weight * h + z[0] * y), (h * z[1]).sin()), z[2], Y[:3] * z
            )

        return torch.vmap(one)(points)

    given = (normal(2, 3).requires_grad_(), nn.Parameter(normal()))
    assert torch.autograd.gradcheck(function, given, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, given, fast_mode=True, check_undefined_grad=False)


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: torch.vmap(torch.vmap(f)),
        lambda f: torch.vmap(torch.vmap(torch.func.grad(f)), 1),
        lambda f: torch.func.grad(lambda z: torch.vmap(f)(z[0]).sum()),
        lambda f: lambda z: torch.vmap(torch.func.jacrev(torch.func.grad(f)))(z[0]),
        lambda f: lambda z: torch.vmap(torch.func.hessian(f))(z[0]),
        lambda f: lambda z: torch.vmap(lambda a: torch.vmap(lambda b: f(torch.stack([a, b, a])))(Y))(z[0, 0]),
    ],
)
def test_it_composes_with_torch_func(transform, monkeypatch):
    monkeypatch.setenv("CXX", "absent")
    found, expected = (
        transform(total(scan, autoregression))(normal(2, 4, 3)) for scan in (ivi.scan, python_loop)
    )
    torch.testing.assert_close(found, expected)


def test_the_step_is_traced_once_whatever_the_length_and_the_draws(loops):
    calls = []

    def run(draws, steps, rate=0.5):
        def step(level, y):
            calls.append(None)
            return rate * level + y, None

        return torch.vmap(lambda z: ivi.scan(step, z, torch.ones(steps))[0])(normal(draws))

    run(2, 5)
    calls.clear()
    torch.testing.assert_close(run(7, 1000), torch.full((7,), 2.0).double())
    assert len(calls) == len(loops) == 1
    torch.testing.assert_close(run(7, 1000, rate=0.75), torch.full((7,), 4.0).double())


def test_a_number_that_changes_at_every_call_is_not_traced_for_ever(loops, monkeypatch):
    monkeypatch.setenv("CXX", "absent")
    with pytest.warns(ivi.InclusiveVIWarning, match="changes at every call"):
        for gain in range(20):
            found = torch.vmap(lambda z, gain=gain: ivi.scan(lambda h, y: (h + gain * y, None), z, Y)[0])(Y)
            torch.testing.assert_close(found, Y + gain * Y.sum())
    assert len(loops) < 15


def test_outside_a_fit_it_is_the_python_loop(loops):
    seen = []
    last, outputs = ivi.scan(
        lambda total, x: (total + x, seen.append(int(x)) or total), 0, torch.arange(1, 4)
    )
    assert (seen, last, outputs.tolist(), loops) == ([1, 2, 3], 6, [0, 1, 3], {})
    last, outputs = ivi.scan(lambda total, x: (total, x), Y, torch.zeros(0, 2))
    assert last is Y and outputs.shape == (0, 2)


def test_a_carry_takes_the_precision_that_the_step_gives_it():
    for first in (0, torch.zeros(())):
        found = torch.vmap(lambda z, first=first: ivi.scan(lambda h, y: (h + z * y, None), first, Y)[0])(Y)
        torch.testing.assert_close(found, Y * Y.sum(), rtol=1e-12, atol=0)


def test_a_step_may_update_its_carry_in_place():
    def step(level, y):
        level += y
        return level, level

    points = normal(3)
    found = torch.vmap(lambda z: ivi.scan(step, z, Y)[1])(points)
    torch.testing.assert_close(found, normal(3)[:, None] + Y.cumsum(0))
    torch.testing.assert_close(ivi.scan(step, points[0], Y)[1], found[0])


class Doubled(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(lambda x: x.clone())
    setup_context = staticmethod(lambda ctx, inputs, output: None)
    backward = staticmethod(lambda ctx, gradient: 2 * gradient)


@pytest.mark.parametrize(
    "step",
    [
        lambda h, y: (h * 0.5 if y > 0 else h + y, h),
        lambda h, y: (h * math.exp(y), h),
        lambda h, y: (h * torch.tensor([y, 1.0]).sum(), h),
        lambda h, y: (h + Y[y < Y].sum(), h),
        lambda h, y: (h + Y[: (y > 0).long()].sum(), h),
        lambda h, y: (Doubled.apply(h) * y, h),
        lambda h, y: (torch.func.grad(torch.sin)(h) * y, h),
        lambda h, y: (torch.no_grad()(torch.sin)(h) + h, h),
    ],
)
def test_a_step_that_one_trace_cannot_stand_for_is_looped_with_a_warning(step):
    with pytest.warns(ivi.InclusiveVIWarning, match="slow Python loop"):
        assert_as_the_loop(lambda scan, z: scan(step, z[0], Y))


def test_a_step_that_counts_its_calls_is_refused():
    counter = itertools.count()
    with pytest.raises(ivi.InclusiveVIError, match="traced once"):
        torch.vmap(lambda z: ivi.scan(lambda h, _: (h + Y[next(counter)], None), z, Y))(normal(2))


def test_an_index_out_of_range_is_an_error(compiled):
    with pytest.raises(IndexError):
        torch.vmap(lambda z: ivi.scan(lambda h, i: (h + z[i], None), z[0], torch.arange(4)))(normal(2, 3))


@pytest.mark.parametrize(
    ("step", "first", "inputs", "message"),
    [
        (Y, 0.0, Y, "takes a function first"),
        (lambda h, y: h + y, 0.0, Y, r"pair \(carry, output\), not a Tensor"),
        (lambda h, y: (h + Y, None), 0.0, Y, r"from shape \(\) to shape \(6,\)"),
        (lambda h, y: ([*h], None), (0.0, 1.0), Y, "the carry must keep its structure"),
        (lambda h, y: (None, h), 0.0, Y, "the carry must keep its structure"),
        (lambda h, y: (h, Normal(h, 1.0)), 0.0, Y, "the output must be made of tensors.*Normal"),
        (lambda h, y: (h, h), 0.0, (Y, Y[1:]), r"same number of steps.*\(6,\).*\(5,\)"),
        (lambda h, y: (h, h), 0.0, 10, "torch.arange"),
        (lambda h, y: (h, h), 0.0, None, "torch.arange"),
    ],
)
def test_bad_arguments_are_explained(step, first, inputs, message):
    for call in (lambda f: f(Y), lambda f: torch.vmap(f)(Y)):
        with pytest.raises(ivi.InclusiveVIError, match=message):
            call(lambda _: ivi.scan(step, first, inputs))


def test_a_traced_gradient_holds_a_scan_as_two_nodes():
    def traced(model):
        return Trace(lambda points: list(with_gradient(total(ivi.scan, model), points)), [normal(3, 9)])

    graph, points = traced(autoregression), normal(3, 9, seed=5)
    targets = [str(node.target) for node in graph.graph.nodes]
    assert targets.count("inclusive_vi.scan.default") == 2 and "aten.tanh.default" not in targets
    torch.testing.assert_close(
        tuple(graph(points)), with_gradient(total(python_loop, autoregression), points)
    )


@pytest.mark.parametrize("model", [trees, hidden_markov, kalman_filter])
def test_a_compiled_density_holds_a_scan_as_a_loop(model):
    compiled = compile_rows(lambda points: with_gradient(total(ivi.scan, model), points), normal(2, 9))
    points = normal(11, 9, seed=5)
    torch.testing.assert_close(tuple(compiled(points)), with_gradient(total(python_loop, model), points))


class Density(ivi.Model):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def latents(self, schema):
        return {"z": ivi.Latent((3,))}

    def log_prior(self, z):
        return self.function(z["z"])


def prepared(function):
    """As a fit would have it."""
    dataset = as_dataset(None)
    return assemble(Density(function), dataset, None, None, FitOptions()).target, dataset.train


def test_in_a_fit_a_step_may_fill_a_new_tensor_and_mix_precisions(loops):
    def model(scan, z):
        def step(state, y):
            change = torch.zeros(2)
            change[0], change[1] = z[0] * state[1], y - z[1] * state[0]
            return state + torch.eye(2) @ change / 4, state.sum()

        return scan(step, torch.ones(2), Y)[1].sum()

    target, _ = prepared(lambda z: model(ivi.scan, z))
    points = normal(4, 3)
    expected = []
    for a, b, _ in points.tolist():
        u, v, summed = 1.0, 1.0, 0.0
        for y in Y.tolist():
            u, v, summed = u + a * v / 4, v + (y - b * u) / 4, summed + u + v
        expected.append(summed)
    assert target.log_density(points, {}).tolist() == pytest.approx(expected, rel=1e-12)
    assert loops and not target.batcher.looped


def test_a_bound_that_only_a_later_step_crosses_gives_density_zero(loops):
    def function(z):
        def step(level, y):
            return level + z[0], Poisson(level).log_prob(y)

        return ivi.scan(step, 1.0, torch.zeros(4).double())[1].sum()

    target, _ = prepared(function)
    found = target.log_density(torch.tensor([[-0.2, 0, 0], [-0.4, 0, 0]]).double(), {})
    assert found.tolist() == pytest.approx([-2.8, -math.inf]) and loops


def test_a_compiled_scan_costs_its_arithmetic_and_a_traced_one_its_calls_too(compiled):
    def cost(steps):
        inputs = normal(steps)
        target, rows = prepared(lambda z: ivi.scan(lambda h, y: (z[0] * h.tanh() + y, None), z[1], inputs)[0])
        return count_cost(target, rows, normal(3))

    short, long = cost(50), cost(2000)
    assert long.per_draw > 10 * short.per_draw
    assert long.per_call == short.per_call if compiled else long.per_call > 10 * short.per_call
