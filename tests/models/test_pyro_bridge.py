import math

import pytest
import torch

import inclusive_vi as ivi
from benchmarks.tools.reference_posteriors import read, reference_errors
from inclusive_vi import from_pyro
from inclusive_vi.modelling.model_checks import settle_batching
from inclusive_vi.modelling.rows import Rows, Schema
from inclusive_vi.modelling.target import Target
from inclusive_vi.randomness import Noise

pyro = pytest.importorskip("pyro")
reparam = pytest.importorskip("pyro.infer.reparam")
dist, poutine = pyro.distributions, pyro.poutine

pytestmark = pytest.mark.filterwarnings("error::inclusive_vi.InclusiveVIWarning")

X = Noise("x", dtype=torch.float32).normal((6, 3))
Y = torch.tensor([0.3, -1.2, 0.8, 2.0, 0.1, -0.4])
SEEN = torch.tensor([True, False, True, True, False, True])


def eight_schools(sigma, y=None):
    mu = pyro.sample("mu", dist.Normal(0, 5))
    tau = pyro.sample("tau", dist.HalfCauchy(5))
    with pyro.plate("schools", len(sigma)):
        theta = pyro.deterministic("theta", mu + tau * pyro.sample("r", dist.Normal(0, 1)), event_dim=0)
        pyro.sample("y", dist.Normal(theta, sigma), obs=y)


def test_eight_schools_meets_its_reference(posteriors_folder):
    stored = read("eight_schools_noncentered")
    sigma, y = (torch.tensor(stored["data"][name], dtype=torch.float32) for name in ("sigma", "y"))
    model = from_pyro(eight_schools, sigma, y=y)
    posterior = ivi.fit(model, compile=False)
    draws = posterior.sample(10_000, seed=0)
    mean_error, sd_error = reference_errors(draws | model.deterministic(draws), stored["reference"])
    assert posterior.diagnostics().trusted
    assert mean_error < 0.1 and sd_error < 0.1


def regression():
    beta = pyro.sample("beta", dist.MultivariateNormal(torch.zeros(3), torch.eye(3) + 0.5))
    sigma = pyro.sample("sigma", dist.Uniform(0.1, 4.0))
    with pyro.plate("rows", 6) as rows:
        pyro.sample("y", dist.Normal(X[rows] @ beta, sigma), obs=Y[rows])


def weighted():
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    pyro.factor("tilt", -(mu**4))
    with pyro.plate("rows", 6), poutine.scale(scale=torch.arange(1.0, 7.0)), poutine.mask(mask=SEEN):
        pyro.sample("y", dist.Normal(mu, 1.0).mask(Y > 0), obs=Y)


def nested():
    shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
    factor = pyro.sample("factor", dist.LKJCholesky(3, 2.0))
    limit = pyro.sample("limit", dist.Uniform(torch.zeros(3), torch.arange(1.0, 4.0)).to_event(1))
    with pyro.plate("across", 2, dim=-1), pyro.plate("down", 3, dim=-2):
        pyro.sample("cell", dist.Gamma(2.0, 1 + shares[:, None]))
    for row in pyro.plate("rows", 2):
        pyro.sample(f"x{row}", dist.MultivariateNormal(limit, scale_tril=factor), obs=X[row])


def mixture():
    centres = pyro.sample("centres", dist.Normal(0.0, 2.0).expand([2]).to_event(1))
    components = dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.3, 0.7])), dist.Normal(centres, 1.0))
    pyro.sample("one_more", components)
    with pyro.plate("rows", 6):
        pyro.sample("y", components, obs=Y)


def flat_prior():
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0).mask(False))
    pyro.sample("y", dist.Normal(mu, 1.0).expand([6]).to_event(1), obs=Y)


def centred():
    tau = pyro.sample("tau", dist.HalfNormal(1.0))
    with pyro.plate("rows", 6):
        pyro.sample("y", dist.Normal(pyro.sample("theta", dist.Normal(1.0, tau)), 1.0))


class Network(pyro.nn.PyroModule):
    def __init__(self):
        super().__init__()
        self.layer = pyro.nn.PyroModule[torch.nn.Linear](3, 1)
        self.layer.weight = pyro.nn.PyroSample(dist.Normal(0.0, 1.0).expand([1, 3]).to_event(2))
        self.layer.bias = pyro.nn.PyroSample(dist.Normal(0.0, 1.0).expand([1]).to_event(1))

    def forward(self):
        mean = self.layer(X.to(self.layer.bias.dtype)).squeeze(-1)
        with pyro.plate("rows", 6):
            pyro.sample("y", dist.Bernoulli(logits=mean), obs=(Y > 0).float())


def handled():
    decentre = {"theta": reparam.LocScaleReparam(0.0)}
    poutine.reparam(poutine.condition(centred, {"y": Y}), decentre)()


def batched(model):
    target = Target(model, Schema())
    settle_batching(target, Rows())
    return target


@pytest.mark.parametrize("program", [regression, weighted, nested, mixture, flat_prior, handled, Network()])
def test_the_batched_density_is_pyros_own(program):
    target = batched(from_pyro(program))
    points = Noise("points").normal((4, target.space.size)) / 2
    values, log_jacobian = target.space.constrain_with_jacobian(points)
    found = target.log_density(points, {}) - log_jacobian
    for index, density in enumerate(found):
        z = {name: value[index].float() for name, value in values.items()}
        expected = poutine.trace(poutine.condition(program, z)).get_trace().log_prob_sum()
        assert float(density) == pytest.approx(float(expected), rel=1e-4)


def test_missing_observations_leave_the_posterior_and_evidence_of_the_rest():
    def program(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 6):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y, obs_mask=~y.isnan())

    posterior = ivi.fit(from_pyro(program, Y.masked_fill(~SEEN, math.nan)), compile=False)
    mu = posterior.summary().loc["mu"]
    exact = dist.MultivariateNormal(torch.zeros(4), torch.eye(4) + 1).log_prob(Y[SEEN])
    assert mu["mean"] == pytest.approx(float(Y[SEEN].sum()) / 5, abs=0.02)
    assert mu["sd"] == pytest.approx(5**-0.5, rel=0.04)
    assert posterior.evidence().estimate == pytest.approx(float(exact), abs=0.03)


def shifted(base, by, scale=1.0):
    return dist.TransformedDistribution(base, dist.transforms.AffineTransform(by, scale))


@pytest.mark.parametrize(
    "above", [lambda least: dist.Pareto(least, 2.0), lambda least: shifted(dist.Exponential(1.0), least)]
)
def test_a_latent_bound_on_observations_is_kept(above):
    def program():
        pyro.sample("y", above(pyro.sample("least", dist.Exponential(1.0))), obs=torch.tensor(1.5))

    density = batched(from_pyro(program)).log_density(torch.tensor([[1.0], [2.0]]).double().log(), {})
    assert density[0].isfinite() and density[1] == -math.inf


@pytest.mark.parametrize(
    "prior",
    [
        dist.VonMises(1.0, 2.0),
        shifted(dist.Exponential(1.0), 2.0),
        shifted(dist.HalfNormal(1.0), 2.0, -3.0),
        shifted(dist.Beta(2.0, 3.0), -1.0, 2.0),
        dist.LKJ(2, 2.0),
    ],
)
def test_a_prior_integrates_to_one_even_where_pyro_declares_too_wide_a_support(prior):
    target = batched(from_pyro(lambda: pyro.sample("z", prior)))
    grid = torch.linspace(-14, 14, 1001).double()
    density = target.log_density(grid[:, None], {}).exp().nan_to_num(0.0)
    assert float(torch.trapezoid(density, grid)) == pytest.approx(1, abs=1e-3)


def normal(name, mean=0.0):
    return pyro.sample(name, dist.Normal(mean, 1.0))


def subsampled(**how):
    with pyro.plate("rows", 6, **how):
        normal("z")


def in_plate(distribution, observed):
    with pyro.plate("rows", 6):
        pyro.sample("y", distribution, obs=observed)


@pytest.mark.parametrize(
    ("program", "reason"),
    [
        (lambda: pyro.sample("k", dist.Poisson(3.0)), "'k' is a discrete latent"),
        (lambda: subsampled(subsample_size=2), "subsamples 2 of 6"),
        (lambda: subsampled(subsample=torch.tensor([0, 3, 4])), "subsamples 3 of 6"),
        (lambda: normal("a") > 0 and normal("b"), "'b' comes and goes"),
        (lambda: pyro.sample("b", dist.Uniform(0.0, normal("a").exp())), "'b' depends on another latent"),
        (lambda: normal("a", pyro.param("shift")), "'shift' has no value"),
        (lambda: normal("a", torch.randn(())), "random numbers"),
        (lambda: normal("a", poutine.block(normal)("hidden")), "random numbers"),
        (lambda: (normal("a"), normal("a")), "two sites named 'a'"),
        (lambda: pyro.sample("y", dist.Normal(0.0, 1.0), obs=Y), "nothing to fit"),
        (lambda: pyro.sample("a", lambda: torch.ones(())), "no density"),
        (lambda: pyro.sample("a", dist.ProjectedNormal(torch.ones(3))), "no map from unconstrained space"),
        (lambda: in_plate(dist.Normal(normal("a"), 1.0), Y[:, None]), "every value with every row"),
        (lambda: in_plate(dist.Bernoulli(logits=normal("a")), SEEN + 1.0), "outside its support"),
    ],
)
def test_an_unsupported_model_is_told_why(program, reason):
    with pytest.raises(ivi.InclusiveVIError, match=reason):
        from_pyro(program)
    assert not poutine.runtime.am_i_wrapped() and not pyro.get_param_store().keys()
    assert torch.distributions.Distribution._validate_args


@pytest.mark.parametrize(
    ("rest", "reason"),
    [
        (lambda a: a > 40 and normal("b"), "comes and goes"),
        (lambda a: pyro.sample("b", dist.Uniform(0.0, torch.where(a > 40, 2.0, 1.0))), "depends on another"),
    ],
)
def test_a_change_that_only_the_posterior_reaches_is_refused_too(rest, reason):
    model = from_pyro(lambda: rest(normal("a", 50.0)))
    with pytest.warns(match="slow loop"), pytest.raises(ivi.InclusiveVIError, match=reason):
        ivi.fit(model, compile=False)


def test_a_param_is_learned_by_maximum_likelihood_and_the_store_is_left_alone():
    def program(y):
        sd = pyro.param("sd", torch.tensor(1.0), constraint=dist.constraints.positive)
        in_plate(dist.Normal(normal("mu"), sd), y)

    grid = torch.linspace(1, 6, 501)
    covariances = grid[:, None, None] ** 2 * torch.eye(6) + 1
    best = grid[dist.MultivariateNormal(torch.zeros(6), covariances).log_prob(3 * Y).argmax()]
    posterior = ivi.fit(from_pyro(program, 3 * Y), compile=False)
    assert float(posterior.model.params()["sd"]) == pytest.approx(float(best), rel=0.02)
    assert not pyro.get_param_store().keys()


def test_predict_runs_the_program_on_new_arguments():
    def program(count, x, offset, y):
        slope = normal("slope")
        with pyro.plate("rows", count):
            pyro.sample("y", dist.Normal(offset + slope * x, 1.0), obs=y)

    x, new = X[:, 0], torch.tensor([-3.0, 8.0])
    posterior = ivi.fit(from_pyro(program, 6, x, torch.zeros(6), Y), compile=False)
    predicted, variance = posterior.predict({"x": new, "offset": [0.0, 10.0]}), 1 / (1 + x @ x)
    mean, sd = torch.tensor([0, 10]) + new * variance * (x @ Y), (1 + new**2 * variance).sqrt()
    assert ((torch.tensor(predicted["mean"]) - mean).abs() < 0.1 * sd).all()
    assert predicted["sd"].tolist() == pytest.approx(sd.tolist(), rel=0.06)
    with pytest.raises(ivi.InclusiveVIError, match="lacks 'offset'"):
        posterior.predict({"x": new})
    with pytest.raises(ivi.InclusiveVIError, match="Did you mean 'y'"):
        posterior.predict({"x": new}, site="Y")


def test_a_saved_posterior_opens_without_the_program_and_holds_no_data(tmp_path):
    def program(y):
        in_plate(dist.Normal(normal("mu"), pyro.sample("sigma", dist.Uniform(0.5, 3.0))), y)

    y = Y.double() + 0.123456789
    posterior = ivi.fit(from_pyro(program, y), compile=False)
    posterior.save(tmp_path / "fit.pt")
    assert y.numpy().tobytes() not in (tmp_path / "fit.pt").read_bytes()
    assert ivi.load(tmp_path / "fit.pt").summary().equals(posterior.summary())
    assert ivi.load(tmp_path / "fit.pt", model=from_pyro(program, y)).fitted.can_evaluate
