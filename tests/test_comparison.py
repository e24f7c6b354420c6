import pytest
import torch
from torch.distributions import MultivariateNormal

import inclusive_vi as ivi
from inclusive_vi import compare
from inclusive_vi.models import LinearRegression, SkewNormal
from inclusive_vi.randomness import Noise

X = Noise("features").normal((30, 2))
Y = X[:, 0] + Noise("errors").normal((30,))


def fit(x=X, y=Y, seed=0):
    model = LinearRegression(prior_scale=1.0, intercept=False, noise_scale=1.0)
    return ivi.fit(model, (x, y), family="StudentT", max_steps=0, stop=False, seed=seed)


def exact(x):
    return float(MultivariateNormal(torch.zeros_like(Y), x @ x.mT + torch.eye(30)).log_prob(Y))


def test_fits_are_ranked_and_overlaps_named():
    features = {"noise": X[:, 1:], "signal": X[:, :1], "again": X[:, :1], "both": X}
    ranking = compare({name: fit(x, seed=seed) for seed, (name, x) in enumerate(features.items())})
    assert list(ranking.index[2:]) == ["both", "noise"]
    assert ranking.overlaps.to_dict() == {"signal": ["again"], "again": ["signal"], "both": [], "noise": []}
    for name, x in features.items():
        assert ranking.low[name] < exact(x) < ranking.high[name]
        assert ranking.difference[name] == pytest.approx(exact(x) - exact(X[:, :1]), abs=0.02)


def test_unnamed_fits_take_their_models_names():
    first, second = fit(), fit(X[:, 1:])
    for ranking in (compare(first, second), compare([first, second])):
        assert list(ranking.index) == ["LinearRegression", "LinearRegression (2)"]


@pytest.mark.parametrize(("x", "y"), [(X, 2 * Y), (X[:20], Y[:20])])
def test_other_observations_are_refused_even_after_loading(x, y, tmp_path):
    first, second = fit(), fit(x, y)
    second.save(tmp_path / "second.pt")
    for other in (second, ivi.load(tmp_path / "second.pt")):
        with pytest.raises(ivi.InclusiveVIError, match="different observations"):
            compare(first, other)


def test_data_out_of_sight_is_flagged():
    bare = ivi.fit(SkewNormal(), family="StudentT", max_steps=0, stop=False)
    with pytest.warns(ivi.InclusiveVIWarning, match="SkewNormal is out of sight"):
        compare(fit(), bare)


def test_bad_arguments_are_refused():
    with pytest.raises(ivi.InclusiveVIError, match="two fits or more"):
        compare(fit())
    with pytest.raises(ivi.InclusiveVIError, match="not str"):
        compare(["runs/a", "runs/b"])
