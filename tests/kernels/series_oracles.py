"""Small state-space models of every kind of state, each with its exact posterior worked out apart."""

import itertools

import numpy as np
import torch
from scipy import stats
from scipy.special import logsumexp
from torch import nn
from torch.distributions import Categorical, Gamma, Normal, Poisson, StudentT

from inclusive_vi.models import StateSpaceModel

NAN = float("nan")


class Driven(StateSpaceModel):
    """z_t = a z_t-1 + b u_t + 0.6 e_t, and y_t ~ N(z_t, 0.5^2)."""

    state_shape = (1,)

    def __init__(self, a=0.8, b=1.0):
        super().__init__()
        self.mover = nn.Linear(2, 1, bias=False)
        self.mover.weight.data = torch.tensor([[a, b]])

    def initial(self, theta):
        return Normal(0.0, 1.0)

    def transition(self, theta, state, inputs):
        return Normal(self.mover(torch.cat([state, inputs[:, None]], 1)), 0.6)

    def emission(self, theta, state):
        return Normal(state[:, 0], 0.5)


def kalman(a, b, y, inputs):
    """The log likelihood, and the smoothed means and covariance, of one series from its first observation on."""
    steps = np.arange(len(y))
    response = np.tril(a ** np.abs(steps[:, None] - steps))
    mean, root = response @ (b * inputs * (steps > 0)), response * np.where(steps > 0, 0.6, 1.0)
    prior, seen = root @ root.T, ~np.isnan(y)
    marginal, gap = prior[seen][:, seen] + 0.25 * np.eye(seen.sum()), (y - mean)[seen]
    gain = np.linalg.solve(marginal, prior[seen]).T
    log_likelihood = -0.5 * (
        gap @ np.linalg.solve(marginal, gap) + np.linalg.slogdet(2 * np.pi * marginal)[1]
    )
    return log_likelihood, mean + gain @ gap, prior - gain @ prior[seen]


MOVES, FIRST = np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.25, 0.05, 0.7]]), np.array([0.5, 0.3, 0.2])


class HiddenMarkov(StateSpaceModel):
    def __init__(self, means=(-1.5, 0.0, 2.0)):
        super().__init__()
        self.means = nn.Parameter(torch.tensor(means))
        self.register_buffer("moves", torch.tensor(MOVES))

    def initial(self, theta):
        return Categorical(torch.tensor(FIRST))

    def transition(self, theta, state):
        return Categorical(self.moves[state])

    def emission(self, theta, state):
        return Normal(self.means[state], 1.0)


def forward_backward(means, y):
    """The log likelihood, and each step's chances, (steps, classes)."""
    emitted = np.nan_to_num(np.exp(-0.5 * (y[:, None] - means) ** 2) / (2 * np.pi) ** 0.5, nan=1.0)
    forward, backward = [FIRST * emitted[0]], [np.ones(3)]
    for now, later in zip(emitted[1:], emitted[:0:-1], strict=True):
        forward.append(forward[-1] @ MOVES * now)
        backward.insert(0, MOVES @ (later * backward[0]))
    return np.log(forward[-1].sum()), np.array(forward) * np.array(backward) / forward[-1].sum()


SWITCHES, SHOCKS, SHIFTS = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([0.3, 1.0]), np.array([0.0, 0.7])


class Switching(StateSpaceModel):
    """The regime sets the state's drift and noise, and shifts the observation."""

    def __init__(self, drift=1.0):
        super().__init__()
        self.drift = nn.Parameter(torch.tensor(drift))
        for name, value in (("switches", SWITCHES), ("shocks", SHOCKS), ("shifts", SHIFTS)):
            self.register_buffer(name, torch.tensor(value))

    def initial_regime(self, theta):
        return Categorical(self.switches[0])

    def regime_transition(self, theta, regime):
        return Categorical(self.switches[regime])

    def initial(self, theta, regime):
        return Normal(self.drift * regime, self.shocks[regime])

    def transition(self, theta, state, regime):
        return Normal(0.6 * state + self.drift * regime, self.shocks[regime])

    def emission(self, theta, state, regime):
        return Normal(state + self.shifts[regime], 0.5)


def enumerate_regimes(drift, y):
    """The log likelihood, and every path of regimes with its chance and its states' means and covariance."""
    steps, seen = np.arange(len(y)), ~np.isnan(y)
    regimes = np.array(list(itertools.product((0, 1), repeat=len(y))))
    response = np.tril(0.6 ** np.abs(steps[:, None] - steps))
    means, roots = drift * regimes @ response.T, response * SHOCKS[regimes][:, None]
    priors = roots @ roots.swapaxes(1, 2)
    marginals, gaps = (
        priors[:, seen][..., seen] + 0.25 * np.eye(seen.sum()),
        (y - means - SHIFTS[regimes])[:, seen],
    )
    inverses = np.linalg.inv(marginals)
    log_weights = np.log(SWITCHES[np.pad(regimes[:, :-1], ((0, 0), (1, 0))), regimes]).sum(1)
    log_weights -= 0.5 * (
        np.einsum("ni,nij,nj->n", gaps, inverses, gaps) + np.linalg.slogdet(2 * np.pi * marginals)[1]
    )
    gains, total = priors[..., seen] @ inverses, logsumexp(log_weights)
    means = means + (gains @ gaps[..., None])[..., 0]
    return total, regimes, np.exp(log_weights - total), means, priors - gains @ priors[:, seen]


class Jumpy(StateSpaceModel):
    def initial(self, theta):
        return StudentT(3.0)

    def transition(self, theta, state):
        return StudentT(3.0, 0.8 * state, 0.5)

    def emission(self, theta, state):
        return Normal(state, 0.7)


class Rates(StateSpaceModel):
    def initial(self, theta):
        return Gamma(3.0, 1.0)

    def transition(self, theta, state):
        return Gamma(4.0, 4.0 / (1 + 0.5 * state))

    def emission(self, theta, state):
        return Poisson(state)


def on_a_grid(model, y, random, count):
    """The log likelihood, and exact draws by filtering forwards and sampling backwards."""
    if model is Jumpy:
        grid = np.linspace(-9, 9, 901)
        first, moves = stats.t.pdf(grid, 3), stats.t.pdf(grid, 3, 0.8 * grid[:, None], 0.5)
        emitted = stats.norm.pdf(y[:, None], grid, 0.7)
    else:
        grid = np.linspace(0.01, 18.01, 901)
        first, moves = stats.gamma.pdf(grid, 3), stats.gamma.pdf(grid, 4, scale=(1 + 0.5 * grid[:, None]) / 4)
        emitted = stats.poisson.pmf(y[:, None], grid)
    forward = [0.02 * first * emitted[0]]
    for now in emitted[1:]:
        forward.append(0.02 * forward[-1] @ moves * now)
    cells = [random.choice(901, count, p=forward[-1] / forward[-1].sum())]
    for belief in forward[-2::-1]:
        bounds = (belief * moves.T).cumsum(1)
        cells.insert(0, ((bounds / bounds[:, -1:])[cells[0]] < random.random((count, 1))).sum(1))
    return np.log(forward[-1].sum()), grid[np.array(cells).T] + random.uniform(-0.01, 0.01, (count, len(y)))
