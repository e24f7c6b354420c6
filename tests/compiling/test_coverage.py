"""What `torch.distributions` and `torch.special` commonly use has a compiled rule."""

import logging

import pytest
import torch
from torch import distributions as d
from torch import special
from torch.nn import functional

import inclusive_vi as ivi
from inclusive_vi.compiling import toolchain
from inclusive_vi.compiling.compiled_rows import CompiledRows, compile_rows
from inclusive_vi.errors import say_once
from inclusive_vi.modelling.batching import Tolerance, validation
from inclusive_vi.modelling.target import value_and_gradient
from inclusive_vi.randomness import Noise

pytestmark = pytest.mark.filterwarnings("ignore:There is a performance drop")

Y, COUNTS = torch.tensor([0.2, 0.7, 0.4]).double(), torch.tensor([0.0, 1.0, 1.0]).double()


def special_functions(x):
    a, p = x.exp(), x.sigmoid()
    yield from (f(x) for f in (special.log_ndtr, special.ndtr, special.erfcx, special.erfc, special.exp2))
    yield from (f(x) for f in (special.i0, special.i0e, special.i1, special.i1e, special.sinc, special.expit))
    yield from (f(x) for f in (torch.sinh, torch.cosh, torch.asinh, torch.ceil, torch.round, torch.frac))
    yield from (f(x) for f in (functional.gelu, functional.elu, functional.leaky_relu, functional.mish))
    yield from (f(p) for f in (special.ndtri, special.erfinv, special.logit, special.entr))
    yield from (f(p) for f in (torch.asin, torch.acos, torch.atanh, torch.log2, torch.log10, torch.digamma))
    yield from (special.gammainc(3 * Y, a), special.gammaincc(3 * Y, a), special.multigammaln(a + 1, 2))
    yield from (torch.acosh(1 + a), x.hypot(a), x % 0.3, x.div(0.3, rounding_mode="floor"), x.detach() // 2)
    yield from (x.logcumsumexp(0), a.cumprod(0), a.prod(), x.norm(), x.diff(), x.argmax(), (x > 0) + (x < 1))


def scalar_distributions(x):
    a, b, p = x.exp(), x.flip(0).exp(), x.sigmoid()
    with_cdf = [d.Normal(x, a), d.LogNormal(x, a), d.Cauchy(x, a), d.Laplace(x, a), d.Gumbel(x, a)]
    with_cdf += [d.HalfNormal(a), d.HalfCauchy(a), d.Exponential(a), d.Gamma(3 * Y, a), d.Weibull(a, b)]
    with_cdf += [d.Pareto(p / 9, a), d.Uniform(-a, 1 + b)]
    yield from (item.cdf(Y) for item in with_cdf)
    others = [d.StudentT(a, x, b), d.Beta(a, b), d.InverseGamma(a, b), d.Chi2(a), d.FisherSnedecor(a, b)]
    others += [d.Kumaraswamy(a, b), d.VonMises(x, a), d.ContinuousBernoulli(p), d.RelaxedBernoulli(a[0], p)]
    yield from (item.log_prob(Y) for item in with_cdf + others)
    counts = [d.Bernoulli(p), d.Binomial(3, p), d.Geometric(p), d.NegativeBinomial(a, p), d.Poisson(a)]
    yield from (item.log_prob(COUNTS) for item in counts)
    yield d.Normal(x, a).icdf(p)


def vector_distributions(x):
    a, shares = x.exp(), Y / Y.sum()
    root = (x[:, None] * Y).tril(-1) + a.diag_embed()
    square = root @ root.mT
    yield d.Dirichlet(a).log_prob(shares)
    yield d.Multinomial(2, logits=x).log_prob(COUNTS)
    yield d.Categorical(a).log_prob(COUNTS.long())
    yield d.LogisticNormal(x[:2], a[:2]).log_prob(shares)
    yield d.MixtureSameFamily(d.Categorical(logits=x), d.Normal(x, a)).log_prob(Y)
    yield d.MultivariateNormal(x, square).log_prob(Y)
    yield d.MultivariateNormal(x, precision_matrix=square).log_prob(Y)
    yield d.LowRankMultivariateNormal(x, x[:, None], a).log_prob(Y)
    yield d.LKJCholesky(3, a[0]).log_prob(d.CorrCholeskyTransform()(x))
    yield torch.cholesky_solve(Y[:, None], root)
    yield torch.cholesky_inverse(root)


@pytest.mark.parametrize("pieces", [special_functions, scalar_distributions, vector_distributions])
def test_values_and_gradients_are_those_of_torch(pieces, monkeypatch):
    monkeypatch.setattr(toolchain, "_FLAGS", [*toolchain._FLAGS, "-O0"])  # it builds sooner

    def function(points):
        with validation(False), Tolerance():
            terms = torch.vmap(lambda x: torch.cat([piece.flatten().double() for piece in pieces(x)]))
            return terms(points), value_and_gradient(lambda at: terms(at).sin().sum(1), points)[1]

    points = 0.5 * Noise(0).normal((9, 3))
    compiled = compile_rows(function, points[:2])
    torch.testing.assert_close(tuple(compiled(points)), function(points), rtol=1e-9, atol=1e-9)


def test_tails_and_edges_are_those_of_torch():
    sizes = torch.cat([torch.logspace(-300, 150, 451), 40 * Noise(0).uniform((500,))]).double()
    edges = torch.tensor([0.0, 1.0, -1.0, 0.5, torch.inf, -torch.inf, torch.nan]).double()
    values = torch.cat([edges, sizes, -sizes, sizes.sigmoid()])[:, None]
    functions = [special.log_ndtr, special.erfc, special.erfcx, special.ndtri, special.erfinv, special.i0e]
    functions += [special.i1e, lambda x: special.polygamma(1, x.abs() + 1e-9)]
    for shape in torch.tensor([0.1, 1.0, 17.5]).double():
        functions += [lambda x, f=f, a=shape: f(a, x.abs()) for f in (special.gammainc, special.gammaincc)]
    compiled = compile_rows(lambda x: [function(x) for function in functions], values[3:4])
    for number, (found, function) in enumerate(zip(compiled(values), functions, strict=True)):
        floor = 1e-15 if function is special.ndtri else 1e-300  # near a half, p itself has no more digits
        torch.testing.assert_close(
            found,
            function(values),
            rtol=2e-9,
            atol=floor,
            equal_nan=True,
            msg=lambda text, n=number: f"{n}: {text}",
        )


def test_nan_and_huge_numbers_become_the_integers_that_torch_makes_of_them():
    def function(x):
        return [Y[x.long().clamp(0, 2)], Y[x.int().clamp(-3, 2)], x.long().double()]

    values = torch.tensor([1.7, -1.7, torch.nan, torch.inf, -torch.inf, 1e30, -1e30, 3e9]).double()[:, None]
    assert all(map(torch.equal, compile_rows(function, values[:2])(values), function(values)))


def fit(function, **options):
    return ivi.fit(lambda z: -function(z["x"]).square().sum(), latents={"x": ivi.Latent((2,))}, **options)


@pytest.fixture
def compiled_calls(monkeypatch):
    calls, launch = [], CompiledRows._launch
    monkeypatch.setattr(CompiledRows, "_launch", lambda *given: calls.append(None) or launch(*given))
    return calls


def test_a_default_fit_runs_compiled_code_and_says_nothing(compiled_calls, caplog):
    assert fit(torch.sinh).diagnostics().trusted
    assert len(compiled_calls) > 100
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_compile_false_holds_for_a_scan_too(compiled_calls):
    posterior = fit(lambda x: ivi.scan(lambda h, y: (h + y * x, h), x, Y)[1], compile=False, max_steps=5)
    posterior.sample(20_000)
    assert not compiled_calls


def test_an_operation_with_no_rule_is_named_once(caplog):
    say_once.cache_clear()
    fit(lambda x: x.sort().values, max_steps=5, correction="hmc")
    (said,) = [record.message for record in caplog.records if record.levelno >= logging.WARNING]
    assert "slower" in said and "'sort'" in said
