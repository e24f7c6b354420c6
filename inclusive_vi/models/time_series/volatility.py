"""Stochastic volatility: returns y_t ~ N(0, exp(h_t)), where the log variance h is an autoregression."""

import math

import torch
from torch import Tensor
from torch.distributions import Normal, constraints
from torch.nn.functional import pad

from inclusive_vi.errors import InclusiveVIError, warn
from inclusive_vi.modelling.latent import Latent, Values
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.pictures import Picture
from inclusive_vi.modelling.rows import Batch, Rows, Schema
from inclusive_vi.modelling.series import series_checks
from inclusive_vi.modelling.series.state_space import Start
from inclusive_vi.models.time_series.linear_gaussian import PERSISTENCE, Autoregressive

_BLOCK = 8


class StochasticVolatility(Autoregressive):
    """h_t = mu + phi (h_t-1 - mu) + sigma e_t, by maximum likelihood (Naesseth et al., 2020, 4.3).

    Args:
        free_start: Learn the first state's mean, `start`, rather than take it to be mu. This is the paper's
            model, whose log beta is `start`, and whose mu is `mu - start`.
    """

    fixed = ("rounding",)

    def __init__(self, *, free_start: bool = False) -> None:
        super().__init__()
        self.free_start = free_start

    def unknowns(self, schema: Schema) -> dict[str, Latent]:
        return (
            super().unknowns(schema)
            | ({"start": Latent()} if self.free_start else {})
            | {"rounding": Latent()}
        )

    def initialise(self, rows: Rows) -> None:
        super().initialise(rows)
        _warn_of_prices(self.observations(rows.take()), self.series_names)

    def starts(self, y: Tensor) -> list[Start]:
        y = y.to(self.origin.dtype)
        rounding = rounding_variance(y)
        # Large returns lead the first estimate of mu, and typical ones the second.
        log_variance, typical = (
            y.square().nanmean(1).log(),
            (y.square() + rounding[:, None]).log().nanmean(1) + 1.27,
        )
        return [
            {
                "mu": mu,
                "phi": phi,
                "sigma": spread * math.sqrt(1 - phi**2),
                "rounding": rounding,
                **({"start": mu} if self.free_start else {}),
            }
            for phi in (0.9, 0.97, 0.75, 0.4, 0.0, -0.5, -0.9)
            for spread in (0.7, 0.35, 1.2, 2.0)
            for mu in (log_variance - spread**2 / 2, typical)
        ]

    def initial(self, theta: Values) -> Normal:
        return super().initial(theta | {"mu": theta["start"]} if self.free_start else theta)

    def emission(self, theta: Values, state: Tensor) -> Normal:
        return Normal(state.new_zeros(()), (state.exp() + theta["rounding"]).sqrt())

    def derived(self, state: Tensor) -> Values:
        return {"volatility": (state / 2).exp()}


class BayesianVolatility(Model):
    """The same process with priors, in non-centred form (Kim et al., 2021, D.2).

    mu ~ Cauchy(0, 10), phi ~ Uniform(-1, 1), sigma ~ half-Cauchy(0, 5), and each step has a standard normal
    `shock`. The first state is stationary around mu.
    """

    independent_rows = False  # leaving out a whole series says nothing of the fit
    rounding: Tensor

    def setup(self, schema: Schema) -> None:
        series_checks.require_series(schema, type(self).__name__, scalar=True)
        if "length" in schema.shapes:
            raise InclusiveVIError(
                "BayesianVolatility takes no 'length'. Put NaN where nothing was observed."
            )
        self.series_names = series_checks.series_names(schema)
        self.register_buffer("rounding", torch.zeros(schema.rows, 1))

    def initialise(self, rows: Rows) -> None:
        y = rows.take()["y"].to(self.rounding.dtype)
        series_checks.require_spans({"y": y}, self.series_names)
        series_checks.require_informative(y, self.series_names)
        _warn_of_prices(y, self.series_names)
        self.rounding.copy_(rounding_variance(y)[:, None])

    def latents(self, schema: Schema) -> dict[str, Latent]:
        names, series = self.series_names, (schema.rows,)
        return {
            "mu": Latent(series, labels=names),
            "phi": Latent(series, PERSISTENCE.support, labels=names),
            "sigma": Latent(series, constraints.positive, labels=names),
            "shock": Latent((*series, *schema.shape("y")), labels=names),
        }

    def log_prior(self, z: Values) -> Tensor:
        cauchies = -(z["mu"] / 10).square().log1p() - (z["sigma"] / 5).square().log1p()
        constant = math.log(50 * math.pi**2) + 0.5 * math.log(2 * math.pi) * z["shock"].shape[-1]
        return (cauchies - constant).sum() - 0.5 * z["shock"].square().sum()

    def log_variance(self, z: Values) -> Tensor:
        """h, (..., series, steps), from one draw or from many."""
        phi, shock = z["phi"][..., None], z["shock"]
        first = shock[..., :1] * (1 - phi.square()).rsqrt()
        return z["mu"][..., None] + z["sigma"][..., None] * autoregress(
            torch.cat([first, shock[..., 1:]], -1), phi
        )

    def log_likelihood(self, z: Values, data: Batch) -> Tensor:
        y, variance = data["y"], self.log_variance(z).exp() + self.rounding
        seen = (~y.isnan()).to(variance.dtype)
        terms = y.nan_to_num(0.0).square() / variance + seen * variance.log()
        return -0.5 * (terms.sum(-1) + math.log(2 * math.pi) * seen.sum(-1))

    def pictures(self, draws: Values, schema: Schema) -> list[Picture]:
        state = self.log_variance(draws)
        return [
            series_checks.path_bands(name, f"Smoothed {name}: median and 90% band", paths, schema)
            for name, paths in (("state", state), ("volatility", (state / 2).exp()))
        ]

    def forecast(self, draws: Values, noise: Tensor) -> tuple[Normal, Values]:
        """Later returns and named states, each (draws, horizon, series), from normal noise of that shape."""
        mu, phi, sigma = (draws[name][..., None] for name in ("mu", "phi", "sigma"))
        inputs = torch.cat([self.log_variance(draws)[..., -1:] - mu, sigma * noise.mT], -1)
        state = (mu + autoregress(inputs, phi)[..., 1:]).mT
        returns = Normal(state.new_zeros(()), (state.exp() + self.rounding[:, 0]).sqrt())
        return returns, {"state": state, "volatility": (state / 2).exp()}


def autoregress(inputs: Tensor, phi: Tensor) -> Tensor:
    """x_t = phi x_t-1 + inputs_t along the last axis, in linear time and log depth. phi is (..., 1).

    Each block of steps is one matrix product, and the blocks' last values are an autoregression themselves.
    """
    steps = inputs.shape[-1]
    blocks = pad(inputs, (0, -steps % _BLOCK)).unflatten(-1, (-1, _BLOCK))
    lags = torch.arange(_BLOCK + 1, device=inputs.device)
    powers = phi**lags
    within = blocks @ powers[..., (lags[:-1] - lags[:-1, None]).abs()].triu()
    if steps > _BLOCK:
        ends = autoregress(within[..., :-1, -1], powers[..., -1:])
        within = within + pad(ends, (1, 0))[..., None] * powers[..., None, 1:]
    return within.flatten(-2)[..., :steps]


def rounding_variance(y: Tensor) -> Tensor:
    """For each series, what is added to every variance: zero, unless some return is exactly zero.

    The density of a zero grows without bound as h falls, so the likelihood would have no maximum. Such a
    return comes from rounding two prices, whose step the smallest other return shows.
    """
    step = torch.where(y.abs() > 0, y.abs(), math.inf).amin(1)
    return torch.where((y == 0).any(1), step.square() / 6, 0.0)


def _warn_of_prices(y: Tensor, names: list[str]) -> None:
    if len(positive := (y.nan_to_num(1.0) > 0).all(1).nonzero()):
        warn(
            f"Every value of series '{names[int(positive[0])]}' is positive, as prices are, but a volatility "
            "model describes returns. For a table, set the layout's log_returns to true."
        )
