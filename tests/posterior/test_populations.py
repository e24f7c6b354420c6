"""Shared latents above units with their own, against quadrature over the shared ones."""

import pytest
import torch
from torch.distributions import Normal, constraints

import inclusive_vi as ivi
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.randomness import Noise
from inclusive_vi.structures import marginal_problem, mixed

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.errors.InclusiveVIWarning")
QUICKLY = {"compile": False, "max_steps": 60}


@pytest.fixture(scope="module", autouse=True)
def few_checked_units():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mixed, "_CHECKED_UNITS", 2)
        patch.setattr(marginal_problem, "_MOST_DRAWS", 6400)
        yield


class Hierarchy(ivi.Model):
    def latents(self, schema):
        return {
            "mu": ivi.Latent(),
            "tau": ivi.Latent((), constraints.positive),
            "level": ivi.Latent(per_row=True),
        }

    def log_prior(self, z):
        return -0.5 * (z["mu"] / 5) ** 2 - 0.5 * z["tau"] ** 2

    def log_row_prior(self, z, data):
        return Normal(z["mu"], z["tau"]).log_prob(z["level"])

    def predictive(self, z, data):
        return Normal(z["level"][:, None].expand(data["mask"].shape), 1.0)

    def outputs(self, z, data):
        return {"excess": z["level"] - z["mu"]}


def groups(count, longest=6):
    noise = Noise("groups", count)
    mask = torch.arange(longest) <= noise.integers(longest, (count, 1))
    return {"y": 2 + noise.normal((count, 1)) + noise.normal((count, longest)), "mask": mask}


def exact(data, new):
    """Means and sds of mu, of tau and of the new groups' levels, and the new groups' densities of their means."""
    mu, tau = (
        axis[:, None]
        for axis in torch.cartesian_prod(torch.linspace(0, 4, 201), torch.linspace(0.01, 3, 300)).double().T
    )

    def summarised(groups):
        sizes = groups["mask"].sum(1)
        means = (groups["y"] * groups["mask"]).sum(1) / sizes
        return sizes, means, Normal(mu, (tau**2 + 1 / sizes).sqrt()).log_prob(means)

    weights = (summarised(data)[2].sum(1, keepdim=True) - 0.5 * (mu / 5) ** 2 - 0.5 * tau**2).softmax(0)
    sizes, means, terms = summarised(new)
    variance = 1 / (tau**-2 + sizes)
    values = torch.cat([mu, tau, variance * (mu / tau**2 + sizes * means)], 1)
    mean = (weights * values).sum(0)
    squares = (values - mean) ** 2 + torch.cat([0 * mu, 0 * mu, variance], 1)
    return mean, (weights * squares).sum(0).sqrt(), (weights * terms.exp()).sum(0).log()


def assert_right(mean, sd, exact_mean, exact_sd):
    assert ((torch.as_tensor(mean) - exact_mean).abs() < 0.1 * exact_sd).all()
    assert ((torch.as_tensor(sd) / exact_sd - 1).abs() < 0.1).all()


DATA = groups(24)


@pytest.fixture(scope="module")
def fitted():
    return ivi.fit(Hierarchy(), DATA, objective=ivi.objectives.MSC(batch_size=8), **QUICKLY)


def test_minibatches_leave_the_population_and_each_unit_right(fitted):
    mean, sd, _ = exact(DATA, DATA)
    table, levels = fitted.summary(), fitted.sample_rows(count=3000)["level"]
    assert fitted.diagnostics().trusted and fitted.diagnostics().correction == "hmc"
    assert_right(table["mean"].tolist(), table["sd"].tolist(), mean[:2], sd[:2])
    assert_right(levels.mean(0), levels.std(0), mean[2:], sd[2:])


def test_training_moves_the_encoder_from_the_prior_to_each_unit(fitted):
    mean = exact(DATA, DATA)[0]
    found = torch.tensor(fitted.predict(DATA, correct="none")["level_mean"].tolist())
    assert (found - mean[2:]).square().mean() < 0.2 * mean[2:].var()


def test_new_units_include_the_populations_uncertainty_after_loading(fitted, tmp_path):
    fitted.save(tmp_path / "fit.pt")
    loaded = ivi.load(tmp_path / "fit.pt", model=Hierarchy())
    new = {"y": torch.tensor([[4.5], [2.0], [0.5]]).double(), "mask": torch.ones(3, 1, dtype=torch.bool)}
    (mean, sd, evidence), table = exact(DATA, new), loaded.predict(new)
    assert not table["flagged"].any() and "correction" in table
    assert_right(table["level_mean"].tolist(), table["level_sd"].tolist(), mean[2:], sd[2:])
    assert table["excess_mean"].tolist() == pytest.approx((mean[2:] - mean[0]).tolist(), abs=0.15)
    assert loaded.score(new)["log_evidence"].tolist() == pytest.approx(evidence.tolist(), abs=0.15)
    draws = loaded.sample_rows(new, 2000, seed=0)  # a unit's draws follow the shared ones beside them
    variance = 1 / (draws["tau"][:, None] ** -2 + 1)
    errors = draws["level"] - variance * ((draws["mu"] / draws["tau"] ** 2)[:, None] + new["y"].T)
    assert torch.corrcoef(torch.stack([errors.mean(1), draws["mu"]]))[0, 1].abs() < 0.08
    assert any("q95" in name for name in loaded.predict({"mask": new["mask"]}))


class Folded(ivi.Model):
    """Only a unit's square is seen, so its posterior has a mode on each side of zero."""

    def latents(self, schema):
        return {"mu": ivi.Latent(), "own": ivi.Latent(per_row=True)}

    def log_prior(self, z):
        return -2 * (z["mu"] - 1) ** 2

    def log_row_prior(self, z, data):
        return Normal(z["mu"], 2.0).log_prob(z["own"])

    def predictive(self, z, data):
        return Normal(z["own"] ** 2, 1.0)


def test_a_second_mode_of_each_unit_is_found():
    y, mu, own = (
        torch.linspace(6, 9, 6).double(),
        torch.linspace(-2, 4, 301).double(),
        torch.linspace(-5, 5, 1001),
    )
    terms = Normal(mu[:, None, None], 2.0).log_prob(own) + Normal(own**2, 1.0).log_prob(y[:, None])
    weights = (terms.logsumexp(-1).sum(-1) - 2 * (mu - 1) ** 2).softmax(0)
    mean = weights @ mu
    posterior = ivi.fit(Folded(), {"y": y}, compile=False, max_steps=0)
    assert posterior.diagnostics().trusted and posterior.diagnostics().correction == "hmc"
    assert_right(*posterior.summary().loc["mu", ["mean", "sd"]], mean, (weights @ (mu - mean) ** 2).sqrt())


class Classes(ivi.Model):
    def __init__(self, bits=1, shared=constraints.real):
        super().__init__()
        self.bits, self.shared = bits, shared

    def latents(self, schema):
        return {
            "gap": ivi.Latent((), self.shared),
            "kind": ivi.Latent(self.bits, constraints.boolean, per_row=True),
        }

    def log_prior(self, z):
        return -0.5 * (z["gap"] / 3) ** 2

    def log_row_prior(self, z, data):
        return 0 * z["kind"].sum(1)

    def predictive(self, z, data):
        return Normal(z["gap"] * z["kind"].sum(1), 1.0)


def test_a_units_discrete_latents_are_summed_out():
    y, gap = 3.0 * (torch.arange(40) % 2) + Noise("classes").normal((40,)), torch.linspace(0, 6, 601).double()
    terms = torch.stack([Normal(kind * gap[:, None], 1.0).log_prob(y) for kind in (0, 1)])
    weights = (terms.logsumexp(0).sum(1) - 0.5 * (gap / 3) ** 2).softmax(0)
    mean, posterior = weights @ gap, ivi.fit(Classes(), {"y": y}, **QUICKLY)
    assert posterior.diagnostics().trusted
    assert_right(*posterior.summary().loc["gap", ["mean", "sd"]], mean, (weights @ (gap - mean) ** 2).sqrt())
    chances = posterior.predict({"y": y[:8]})["kind[0]_mean"].tolist()
    assert chances == pytest.approx((weights @ terms.softmax(0)[1])[:8].tolist(), abs=0.05)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Classes(bits=6), {}, "at most 32 combinations"),
        (Classes(shared=constraints.boolean), {}, "sum discrete shared ones out"),
        (Folded(), {"objective": "MSC", "family": "GaussianEncoder"}, r"MSC\(encoder="),
        (Folded(), {"objective": "IWAE"}, "Use MSC or SemiDAIS"),
    ],
)
def test_what_cannot_work_is_refused(model, options, message):
    with pytest.raises(InclusiveVIError, match=message):
        ivi.fit(model, {"y": torch.arange(4.0)}, **options)


def test_draws_beyond_the_stored_ones_are_fresh_and_right(fitted):
    (mean, sd, _), draws = exact(DATA, DATA), torch.no_grad()(fitted.fitted._more_draws)(2000, Noise("more"))
    values = fitted.fitted.target.space.flatten(draws)
    assert len(values.unique(dim=0)) > 1500
    assert_right(values.mean(0), values.std(0), mean[:2], sd[:2])
