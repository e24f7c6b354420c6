"""An encoder's corrections on new digits, against long chains of plain HMC."""

import time
import warnings
from collections.abc import Callable

import torch
from sklearn.datasets import load_digits
from torch import Tensor

import inclusive_vi as ivi
from benchmarks.tools.tables import table
from inclusive_vi.randomness import Noise

TIMED = True
SIZE, HIDDEN, UPDATES = 24, 64, 2500
CHAINS, STEPS, WARM_UP = 32, 12, 100


def plain_hmc(log_density: Callable[[Tensor], Tensor], rows: int, moves: int) -> Tensor:
    """From the prior, with a unit mass and a step for each row: (moves, chains, rows, size)."""
    noise = Noise("reference", dtype=torch.float32)

    def evaluate(points: Tensor) -> tuple[Tensor, Tensor]:
        value = log_density(points := points.detach().requires_grad_())
        return value.detach(), torch.autograd.grad(value.sum(), points)[0]

    points, size, kept = noise.normal((CHAINS, rows, SIZE)), torch.full((rows, 1), 0.05), []
    value, gradient = evaluate(points)
    for move in range(WARM_UP + moves):
        step, first = size * (0.5 + noise.uniform((CHAINS, rows, 1))), noise.normal(points.shape)
        end, slope, momentum = points, gradient, first
        for _ in range(STEPS):
            momentum = momentum + step / 2 * slope
            level, slope = evaluate(end := end + step * momentum)
            momentum = momentum + step / 2 * slope
        chance = (
            (level - value + (first.square() - momentum.square()).sum(-1) / 2)
            .exp()
            .nan_to_num(0.0)
            .clamp_max(1)
        )
        taken = noise.uniform(chance.shape) < chance
        value = level.where(taken, value)
        points, gradient = end.where(taken[..., None], points), slope.where(taken[..., None], gradient)
        if move < WARM_UP:
            size = size * (0.5 * (chance.mean(0) - 0.8)).exp()[:, None]
        else:
            kept.append(points)
    return torch.stack(kept)


def _errors(mean: Tensor, sd: Tensor, draws: Tensor) -> Tensor:
    """Each row's worst."""
    spread, centre = torch.std_mean(draws, (0, 1))
    return torch.maximum((mean - centre).abs() / spread, (sd / spread - 1).abs()).amax(1)


def run(quick: bool) -> str:
    rows, moves = (20, 300) if quick else (200, 600)
    digits = torch.tensor(load_digits().data > 7.5).float()[Noise("order").permutation(1797)]
    new, model = digits[:rows], ivi.models.DeepLatentGaussian(size=SIZE, outputs="bernoulli", hidden=[HIDDEN])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivi.InclusiveVIWarning)
        posterior = ivi.fit(model, digits[200:], max_steps=UPDATES, stop=False, compile=False)
    draws = plain_hmc(lambda points: posterior.fitted.target.log_density(points, {"x": new}), rows, moves)
    noise = _errors(*torch.std_mean(draws[:, ::2], (0, 1))[::-1], draws[:, 1::2]).median() / 2
    lines = []
    for correct in ("none", "importance", "hmc", "auto"):
        began = time.process_time()
        found = posterior.predict(new, correct=correct)
        seconds, flagged = time.process_time() - began, torch.tensor(found["flagged"].to_numpy())
        errors = _errors(
            *(torch.tensor(found.filter(regex=end).to_numpy()) for end in ("_mean$", "_sd$")), draws
        )
        shares = (errors < 0.1, flagged, (errors >= 0.1) & ~flagged, (errors > 0.2) & ~flagged)
        figures = [f"{errors.median():.2f}", *(f"{share.double().mean():.1%}" for share in shares)]
        lines.append([f"`{correct}`", *figures, f"{1e3 * seconds / rows:.1f}"])
    header = [
        "`correct`",
        "median error",
        "right",
        "flagged",
        "wrong and not flagged",
        "of those, over 0.2",
        "CPU ms a row",
    ]
    return f"""# Correcting an encoder

A deep latent Gaussian model with {SIZE} latents and a hidden layer of {HIDDEN}, after {UPDATES:,} default updates on
1,597 of scikit-learn's 8 x 8 digits, binarised. It is asked about {rows} others. The reference is plain HMC, written
apart from the package's: {CHAINS} chains a row from the prior, each of {moves} moves of {STEPS} steps. A row's error is
the worst over its latents, of a mean in sds or of an sd as a ratio less one; under 0.1 is right. The reference's own,
from the gap between two halves of its chains, has a median of {noise:.2f}. One seed.

{table(header, lines)}

The fit's verdict was: {posterior.diagnostics().verdict}
"""
