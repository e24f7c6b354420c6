import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import poisson
from sklearn.gaussian_process.kernels import RBF

import inclusive_vi as ivi
from inclusive_vi.data.preprocessing.point_pattern import PointPattern
from inclusive_vi.models import CoxProcess

POINTS = pd.DataFrame({"x": [0.5, 1, 1.5, 0, 3, 6, 5, 1, 9], "y": [0.2, 0.5, 0.9, 0, 0.5, 2, 0.1, 1.5, 1]})
COUNTS = np.array([[4, 1, 1], [1, 0, 1]])  # (y, x), without the last point


def table(points=POINTS, **options):
    return ivi.Table(points, layout=PointPattern(**{"window": [0, 6, 0, 2], "cells": [3, 2], **options}))


def test_points_are_counted_in_their_cells():
    dataset = table().load()
    cells = dataset.train.take()
    assert cells["y"].tolist() == COUNTS[cells["cell_y"], cells["cell_x"]].tolist()
    assert dataset.train.count == 6
    assert any("1 point outside" in note for note in dataset.notes)
    assert table(window=None).load().train.take()["y"].sum() == len(POINTS)


def test_the_posterior_matches_weighted_draws_from_the_prior(tmp_path):
    centres = np.array([[x, y] for y in (0.5, 1.5) for x in (1, 3, 5)])
    covariance = 1 + 0.8**2 * RBF(1.5)(centres)
    prior = np.random.default_rng(0).multivariate_normal(np.zeros(6), covariance, 400_000)
    rates = COUNTS.mean() * np.exp(prior)
    log_weights = poisson.logpmf(COUNTS.ravel(), rates).sum(1)
    weights = np.exp(log_weights - logsumexp(log_weights))
    mean = (weights @ rates).reshape(2, 3)
    sd = np.sqrt((weights @ rates**2).reshape(2, 3) - mean**2)

    fitted = ivi.fit(
        CoxProcess(length_scale=1.5, amplitude=0.8), table(), objective="CHIVI", max_steps=100, stop=False
    )
    fitted.save(tmp_path / "cox.pt")
    posterior = ivi.load(tmp_path / "cox.pt")
    assert posterior.evidence().estimate == pytest.approx(logsumexp(log_weights) - np.log(400_000), abs=0.04)
    maps = posterior.pictures()[0]
    assert maps.extent == (0, 6, 0, 2)
    np.testing.assert_allclose(2 * maps.values, [mean, sd], rtol=0.12)  # a cell's area is 2
    predicted = posterior.predict(pd.DataFrame({"y": [0.1, 1.9], "x": [0.1, 3.0]}))
    np.testing.assert_allclose(predicted["mean"], [mean[0, 0], mean[1, 1]], rtol=0.08)
    with pytest.raises(ivi.InclusiveVIError, match="outside the window"):
        posterior.predict(pd.DataFrame({"x": [7.0], "y": [1.0]}))


def test_a_smooth_pattern_gets_a_longer_length_scale_than_a_rough_one():
    found = []
    for waves in (1, 4):
        x, y, chance = np.random.default_rng(0).uniform(size=(3, 4000))
        points = pd.DataFrame({"x": x, "y": y})[
            chance < np.exp(np.sin(6 * waves * x) * np.sin(6 * waves * y) - 1)
        ]
        dataset, model = table(points, window=[0, 1, 0, 1], cells=[12, 12]).load(), CoxProcess()
        model.setup(dataset.schema)
        model.initialise(dataset.train)
        found.append(model.length_scale)
    assert found[0] > 2 * found[1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: table(window=[6, 0, 0, 2]), "each pair rising"),
        (lambda: table(cells=[1, 4]), "at least 2"),
        (lambda: table(cells=8), "two counts"),
        (lambda: table(cells=[50, 50]), "Give length_scale and amplitude"),
        (lambda: table(window=[20, 30, 0, 2]), "No point"),
        (lambda: table(x="east"), "east"),
        (lambda: table(x="y"), "two columns"),
        (lambda: table(POINTS.assign(x=1.0), window=None), "span no area"),
        (lambda: ivi.Table(POINTS, target="y"), "PointPattern"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ivi.InclusiveVIError, match=message):
        ivi.fit(CoxProcess(), make())
