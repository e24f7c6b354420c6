"""The gradients of CHIVI, SNIS, RWS and IWAE against closed forms, for shared and for per-row latents."""

import math

import pytest
import torch
from torch import nn

import inclusive_vi as ivi
from inclusive_vi.errors import InclusiveVIError, InclusiveVIWarning
from inclusive_vi.families import Family, MeanFieldGaussian
from inclusive_vi.families.density import Transported
from inclusive_vi.families.maps import Diagonal
from inclusive_vi.kernels import HMC
from inclusive_vi.modelling.densities import normal_log_prob
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.target import Target
from inclusive_vi.models import Gaussian, Schema
from inclusive_vi.objectives import CHIVI, IWAE, RWS, SNIS, SNISWithHMC
from inclusive_vi.objectives.approximation import Approximation

OBJECTIVES = {
    "path": CHIVI,
    "score": lambda **options: CHIVI(estimator="score", **options),
    "reparameterised": lambda **options: CHIVI(estimator="reparameterised", **options),
    "SNIS": SNIS,
    "RWS": RWS,
    "SNISWithHMC": SNISWithHMC,
    "IWAE": IWAE,
}
every_objective = pytest.mark.parametrize("make", OBJECTIVES.values(), ids=OBJECTIVES)
Y = torch.tensor([0.5, 2.0, 3.5], dtype=torch.float64)


class Noisy(ivi.Model):
    """z ~ N(shift, 1) and y ~ N(z, 1), so y ~ N(shift, 2). The density is NaN where z is below `floor`."""

    def __init__(self, per_row=True, floor=-1e9):
        super().__init__()
        self.per_row, self.floor, self.shift = per_row, floor, nn.Parameter(torch.zeros(()))

    def latents(self, schema):
        return {"z": ivi.Latent(per_row=self.per_row)}

    def log_prior(self, z):
        return normal_log_prob(z["z"] - self.shift) + 0 * (z["z"] + self.shift - self.floor).sqrt()

    def log_row_prior(self, z, data):
        return self.log_prior(z) + 0 * (data["y"] + self.shift).sqrt()

    def log_likelihood(self, z, data):
        return normal_log_prob(data["y"] - z["z"])


class Dreaming(Noisy):
    def simulation_noise_shape(self, rows):
        return (2, rows)

    def simulate(self, noise, data):
        z = self.shift + noise[0]
        return {"z": z}, {"y": z + noise[1]}


class LinearEncoder(Family):
    def setup(self, target):
        self.noise_size = 1
        self.slope, self.log_scale = nn.Parameter(torch.tensor([0.3])), nn.Parameter(torch.zeros(1))

    def forward(self, batch=None):
        return Transported([Diagonal(batch["y"][:, None] * self.slope, self.log_scale)])


def build(model, objective, batch=None):
    target = Target(model, Rows(batch).schema() if batch else Schema())
    family = LinearEncoder() if target.structure.amortised else MeanFieldGaussian()
    return Approximation(target, family, objective, torch.float64)


def gradients(parts, batch=None, repeats=1):
    """Each parameter's mean gradient over independent updates, and its standard error."""
    batch, source = batch or {}, parts.noise("test")
    shapes = parts.objective.noise_shapes(parts.target, parts.family, parts.target.schema.rows)
    named = {name.rpartition(".")[2]: item for name, item in parts.named_parameters() if item.requires_grad}
    found = []
    for _ in range(repeats):
        loss = parts(
            "forward", {}, batch, {name: source.normal(shape) for name, shape in shapes.items()}
        ).loss
        assert loss.isfinite()
        pieces = torch.autograd.grad(loss, list(named.values()))
        found.append(torch.cat([piece.flatten() for piece in pieces]))
    stacked = torch.stack(found)
    return dict(zip(named, zip(stacked.mean(0), stacked.std(0) / repeats**0.5, strict=True), strict=True))


def assert_agree(found, **expected):
    for name, value in expected.items():
        mean, error = found[name]
        assert error < 0.05 * abs(value)
        assert abs(mean - value) < 5 * error, name


def slopes_at_standard_normal(function):
    """Of a function of q's mean and sd, with respect to the mean and the log sd."""
    point = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    (slopes,) = torch.autograd.grad(function(point[0], point[1].exp()), point)
    return {"loc": float(slopes[0]), "log_scale": float(slopes[1])}


@pytest.mark.parametrize("order", [1.5, 2.0, 3.0])
@pytest.mark.parametrize("estimator", ["path", "score", "reparameterised"])
def test_each_estimator_gives_the_gradient_of_the_cubo(estimator, order):
    def cubo(mean, sd):
        blend = order * sd**2 + (1 - order) * 0.49
        renyi = sd.log() + (sd**2 / blend).log() / (2 * order - 2) + order * (mean - 0.5) ** 2 / (2 * blend)
        return (order - 1) / order * renyi

    parts = build(Gaussian([0.5], [[0.49]]), CHIVI(order=order, estimator=estimator, draws=4000))
    assert_agree(gradients(parts, repeats=80), **slopes_at_standard_normal(cubo))


@pytest.mark.parametrize("control_variate", [False, True])
def test_snis_gives_the_gradient_of_the_inclusive_divergence(control_variate):
    parts = build(Gaussian([0.5], [[0.49]]), SNIS(draws=4000, control_variate=control_variate))
    assert_agree(gradients(parts, repeats=20), loc=-0.5, log_scale=1 - 0.49 - 0.25)


@pytest.mark.parametrize("learns", [False, True])
def test_iwae_gives_the_gradient_of_its_bound(learns):
    """The oracle is quadrature over both draws. Many equal rows stand in for many updates."""
    nodes = torch.linspace(-7, 7, 281, dtype=torch.float64)
    mass = (-0.5 * nodes**2).softmax(0)
    slope, log_scale, shift = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.3, 0, 0))
    z = 2 * slope + log_scale.exp() * nodes
    log_w = -0.5 * (z - shift) ** 2 - 0.5 * (2 - z) ** 2 + 0.5 * nodes**2 + log_scale
    (-mass @ torch.logaddexp(log_w[:, None], log_w) @ mass).backward()

    batch = {"y": torch.full((2000,), 2.0, dtype=torch.float64)}
    found = gradients(build(Noisy().requires_grad_(learns), IWAE(draws=2, batch_size=2000), batch), batch, 20)
    assert_agree(
        found, slope=slope.grad, log_scale=log_scale.grad, **({"shift": shift.grad} if learns else {})
    )


@every_objective
@pytest.mark.parametrize("per_row", [False, True])
def test_model_parameters_climb_the_evidence(make, per_row):
    # The derivative of log Z: for each row y / 2, and for one shared z the posterior mean.
    exact = float(Y.mean() / 2 if per_row else Y.sum() / 4)
    parts = build(Noisy(per_row), make(draws=4000), {"y": Y})
    assert_agree(gradients(parts, {"y": Y}, repeats=10), shift=-exact)


def test_weights_are_normalised_for_each_row():
    found = gradients(build(Noisy(), SNIS(draws=4000), {"y": Y}), {"y": Y}, repeats=20)
    assert_agree(found, slope=float(-(Y * (0.5 - 0.3) * Y).mean()))


def test_sleep_gives_the_gradient_under_the_models_own_joint():
    batch = {"y": torch.ones(4000, dtype=torch.float64)}
    found = gradients(build(Dreaming(), RWS(wake=False, draws=2, batch_size=4000), batch), batch, repeats=20)
    # Var y = 2 and Cov(z, y) = Var z = 1, whatever the rows are.
    assert_agree(found, slope=-(1 - 0.3 * 2), log_scale=1 - (1 - 2 * 0.3 + 0.3**2 * 2))


@every_objective
@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("per_row", [False, True])
def test_draws_and_rows_with_a_nan_density_are_left_out(make, learns, per_row):
    batch = {"y": torch.cat([-Y[:1], Y])}  # per row, no draw of the first has a density
    parts = build(Noisy(per_row, floor=-0.2).requires_grad_(learns), make(draws=64), batch)
    for mean, _ in gradients(parts, batch, repeats=2).values():
        assert mean.isfinite()
        assert mean != 0


def test_sleep_is_on_by_default_only_where_it_can_work():
    assert build(Dreaming(), RWS(), {"y": Y}).objective.sleep
    assert not build(Noisy(), RWS(), {"y": Y}).objective.sleep
    assert not build(Dreaming(per_row=False), RWS(), {"y": Y}).objective.sleep


@pytest.mark.parametrize("options", [{"sleep": True}, {"wake": False}])
def test_sleep_that_cannot_work_is_refused(options):
    with pytest.raises(InclusiveVIError, match="Noisy cannot simulate"):
        build(Noisy(), RWS(**options), {"y": Y})
    with pytest.raises(InclusiveVIError, match="pull it to the prior"):
        build(Dreaming(per_row=False), RWS(**options), {"y": Y})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        *[(lambda order=order: CHIVI(order=order), "above 1") for order in (1, 0.5, -2, math.nan, math.inf)],
        (lambda: CHIVI(estimator="reparameterized"), "Did you mean 'reparameterised'"),
        (lambda: SNIS(draws=1), "at least 2"),
        (lambda: SNISWithHMC(every=1), "at least 2"),
        (lambda: RWS(wake=False, sleep=False), "neither wake nor sleep"),
    ],
)
def test_bad_options_are_refused(make, message):
    with pytest.raises(InclusiveVIError, match=message):
        make()


@every_objective
def test_minibatches_of_shared_latents_need_the_option(make):
    with pytest.raises(InclusiveVIError, match="subset_average=True"):
        build(Noisy(per_row=False), make(batch_size=2), {"y": Y})
    with pytest.warns(InclusiveVIWarning, match="perturbed posterior"):
        build(Noisy(per_row=False), make(batch_size=2, subset_average=True), {"y": Y})


def test_subset_average_scales_the_likelihood_up():
    """With equal rows a scaled minibatch is the whole table."""
    rows = {"y": torch.ones(6, dtype=torch.float64)}
    with pytest.warns(InclusiveVIWarning):
        parts = build(Noisy(per_row=False), CHIVI(batch_size=2, subset_average=True), rows)
    whole = gradients(build(Noisy(per_row=False), CHIVI(), rows), rows, repeats=2)
    torch.testing.assert_close(gradients(parts, {"y": rows["y"][:2]}, repeats=2), whole)


def test_every_fifth_update_is_by_hmc():
    assert [update for update in range(12) if SNISWithHMC().method_for(update) == "hamiltonian"] == [4, 9]


def test_the_hmc_update_has_no_bias_however_few_the_draws():
    parts = build(Gaussian([0.5], [[0.49]]), SNISWithHMC(HMC(chains=4000), draws=2))
    target, family, source = parts.target, parts.family, parts.noise("test")
    state = parts.objective.initial_state(target, family, Rows(), source)
    shapes = parts.objective.noise_shapes(target, family, 0)
    for _ in range(20):
        noise = {name: source.normal(shape) for name, shape in shapes.items()}
        loss, state, _ = parts("hamiltonian", state, {}, noise)
    found = torch.cat(torch.autograd.grad(loss, [family.loc, family.log_scale]))
    assert found.tolist() == pytest.approx([-0.5, 1 - 0.49 - 0.25], abs=4 / 4000**0.5)


@every_objective
@pytest.mark.parametrize("per_row", [False, True])
def test_the_promise_of_a_finite_density_leaves_the_gradient_alone(make, per_row):
    found = []
    for promise in (False, True):
        model = Noisy(per_row)
        model.always_finite = promise
        found.append(gradients(build(model, make(draws=8), {"y": Y}), {"y": Y}, repeats=2))
    torch.testing.assert_close(*found)


def test_a_target_without_data_can_be_learned_by_sleep_alone():
    parts = build(Gaussian([0.5], [[0.49]]), RWS(wake=False, draws=4000))
    assert_agree(gradients(parts, repeats=20), loc=-0.5, log_scale=1 - 0.49 - 0.25)
