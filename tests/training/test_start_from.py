"""Beginning one fit where another ended."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal

import inclusive_vi as ivi
from inclusive_vi import models
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.models import LogisticRegression, SparseGPClassification
from inclusive_vi.objectives import ELBO, SLDAIS
from inclusive_vi.randomness import Noise
from inclusive_vi.storage.matching import traced
from inclusive_vi.training.assembly import assemble, start
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.errors.InclusiveVIWarning")

X = Noise("x").normal((30, 2))
DATA = (X, (X[:, 0] > 0).double())


def model(points=3):
    return SparseGPClassification(inducing_points=points, quadrature_points=2)


@pytest.fixture(scope="module")
def first():
    return ivi.fit(model(), DATA, objective=ELBO(draws=2), max_steps=20, warm_start=False, correction="none")


def test_the_family_and_the_models_parameters_carry_over_to_another_objective(first, tmp_path):
    first.save(tmp_path / "first.pt")
    objective = SLDAIS(steps=1, surrogate_rows=4, batch_size=8)
    options = {"start_from": tmp_path / "first.pt", "max_steps": 0, "correction": "none"}
    second = ivi.fit(model(), DATA, objective=objective, **options)
    assert first.model.moves.abs().max() > 0
    for part in ("target", "family"):
        torch.testing.assert_close(
            *(getattr(fit.fitted.approximation, part).state_dict() for fit in (first, second))
        )


@pytest.mark.parametrize(
    ("other", "family", "message"),
    [
        (model(), "MeanFieldGaussian", "same family"),
        (model(4), None, r"weights \(3,\), and this model weights \(4,\)"),
        (LogisticRegression(), None, "latents"),
    ],
)
def test_a_fit_of_something_else_is_refused(first, other, family, message):
    with pytest.raises(InclusiveVIError, match=message):
        ivi.fit(other, DATA, family=family, start_from=first)


def numbers(seed, *shape):
    return seed + (1 + seed) * Noise("unrelated", seed, *shape).normal(shape)


def regression(seed):
    return {"x": numbers(seed, 12, 2), "y": numbers(seed, 12)}


def classes(seed):
    return regression(seed) | {"y": (numbers(seed, 12) > seed).double()}


def series(seed):
    return {"y": numbers(seed, 1, 12)}


def table(seed, **options):
    columns = {"u": numbers(seed, 12), "y": numbers(seed + 2, 12), "county": list("abc") * 4}
    return ivi.Table(pd.DataFrame(columns), test_fraction=0, **options)


def points(seed):
    frame = pd.DataFrame(np.random.default_rng(seed).uniform(size=(20 + 9 * seed, 2)), columns=["x", "y"])
    return ivi.Table(frame, layout=ivi.data.PointPattern(window=[0, 1, 0, 1], cells=[3, 3]))


#: For each of two seeds, other data and, where the model takes them, other priors.
UNRELATED = {
    "BayesianVolatility": lambda k: ({}, series(k)),
    "CoxProcess": lambda k: ({"length_scale": 1.0 + k, "amplitude": 1.0}, points(k)),
    "DeepLatentGaussian": lambda k: ({"size": 2, "hidden": [3]}, {"x": numbers(k, 12, 3)}),
    "Formula": lambda k: ({"formula": "y ~ u + (1 | county)"}, table(k)),
    "GPClassification": lambda k: ({"length_scale": 1.0 + k, "amplitude": 1.0}, classes(k)),
    "GPRegression": lambda k: ({"prior_variance": 1.0 + k}, regression(k)),
    "GPriorRegression": lambda k: ({}, regression(k)),
    "Gaussian": lambda k: ({"mean": [k, 0.0], "covariance": (1 + k) * torch.eye(2)}, None),
    "HierarchicalLogisticRegression": lambda k: ({}, classes(k)),
    "LinearGaussian": lambda k: ({}, series(k)),
    "LinearRegression": lambda k: ({"prior_scale": 1.0 + k}, regression(k)),
    "LinearSystem": lambda k: (
        {"transition_matrix": [[0.5 + k / 4]], "emission_matrix": [[1.0]]},
        {"y": numbers(k, 1, 12, 1)},
    ),
    "LogisticRegression": lambda k: ({"prior_scale": 1.0 + k}, classes(k)),
    "ProbabilisticPCA": lambda k: ({}, {"x": numbers(k, 12, 3)}),
    "ProbitRegression": lambda k: ({"prior_scale": 1.0 + k}, classes(k)),
    "Radon": lambda k: ({}, table(k, target="y", groups=["county"])),
    "RobustRegression": lambda k: ({"prior_scale": 1.0 + k, "scale_mixture": True}, regression(k)),
    "SigmoidBeliefNetwork": lambda k: ({"layers": [2]}, {"x": (numbers(k, 12, 3) > 0).double()}),
    "SkewNormal": lambda k: ({"location": float(k)}, None),
    "SparseGPClassification": lambda k: ({"inducing_points": 3}, classes(k)),
    "SparseGPRegression": lambda k: ({"inducing_points": 3}, regression(k)),
    "StochasticVolatility": lambda k: ({}, series(k)),
}


def begun(model, data, **options):
    dataset, options = traced(data, model), FitOptions(compile=False, **options)
    engine = Engine(assemble(model, dataset, None, None, options), dataset, options)
    start(engine.approximation, dataset.train, options)
    return engine


@pytest.mark.parametrize("name", UNRELATED)
def test_an_unrelated_start_leaves_the_model_its_data_and_its_priors(name):
    def begin(seed, **options):
        arguments, data = UNRELATED[name](seed)
        return begun(getattr(models, name)(**arguments), data, warm_start=False, **options)

    earlier = begin(1)
    earlier.carry = earlier.update.initial_carry(0.1)
    earlier.carry["parameters"] += 0.1
    fresh, started = (engine.approximation for engine in (begin(0), begin(0, start_from=earlier.snapshot())))
    assert not torch.equal(*(next(parts.family.parameters()) for parts in (fresh, started)))
    for key, value in started.target.named_parameters():
        if value.requires_grad and not key.endswith(".offset"):  # which is measured from the data
            assert torch.equal(value, earlier.approximation.target.get_parameter(key))
            value.data.copy_(fresh.target.get_parameter(key))
    torch.testing.assert_close(started.target.state_dict(), fresh.target.state_dict(), rtol=0, atol=0)


class Mirrored(ivi.Model):
    """Its modes are at plus and minus the root of y's mean."""

    def latents(self, schema):
        return {"root": ivi.Latent()}

    def log_prior(self, z):
        return Normal(0.0, 10.0).log_prob(z["root"])

    def predictive(self, z, data):
        return Normal(z["root"] ** 2, 1.0)


def test_on_other_data_q_and_the_other_modes_are_found_anew():
    earlier = begun(Mirrored(), {"y": torch.full((9,), 4.0)})
    earlier.carry = earlier.update.initial_carry(0.1)
    for y, root in ((4.0, 2), (25.0, 5)):
        parts = begun(Mirrored(), {"y": torch.full((9,), y)}, start_from=earlier.snapshot()).approximation
        ((other, _),) = parts.other_modes
        assert sorted([float(parts.family.centre), float(other)]) == pytest.approx([-root, root], abs=0.1)


def test_a_frozen_parameter_stays_and_a_warning_says_so(first):
    frozen = model()
    frozen.initialise = lambda rows: (
        type(frozen).initialise(frozen, rows),
        frozen.moves.requires_grad_(False),
    )
    with pytest.warns(ivi.InclusiveVIWarning, match="leaves 'moves' as it is"):
        begun(frozen, DATA, start_from=first, warm_start=False)
    assert not frozen.moves.any() and torch.equal(frozen.log_amplitude, first.model.log_amplitude)
