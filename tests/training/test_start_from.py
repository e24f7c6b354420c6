"""Beginning one fit where another ended."""

import pytest
import torch

import inclusive_vi as ivi
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.models import LogisticRegression, SparseGPClassification
from inclusive_vi.objectives import ELBO, SLDAIS
from inclusive_vi.randomness import Noise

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
        (SparseGPClassification(inducing_points=3), None, "same options"),
    ],
)
def test_a_fit_of_something_else_is_refused(first, other, family, message):
    with pytest.raises(InclusiveVIError, match=message):
        ivi.fit(other, DATA, family=family, start_from=first)
