"""Encoders trained on simulations, and corrected by `auto`, against the reference draws of four tasks."""

import time
import warnings
from collections import Counter

import numpy as np
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier

import inclusive_vi as ivi
from benchmarks.tools.simulators import LARGEST_DISTANCE, TASKS, distance, reference
from benchmarks.tools.tables import table

TIMED = True
DRAWS = 2000
#: The classifier's accuracy in Lueckmann et al. (2021), with 100,000 simulations: NPE, and the best method.
PUBLISHED = {
    "two_moons": (0.54, 0.53),
    "gaussian_mixture": (0.56, 0.53),
    "slcp": (0.83, 0.58),
    "sir": (0.58, 0.55),
}


def classifier_score(draws: np.ndarray, exact: np.ndarray) -> float:
    points = (np.concatenate([draws, exact[: len(draws)]]) - exact.mean(0)) / exact.std(0)
    seen, unseen, labels, answers = train_test_split(
        points, np.arange(len(points)) < len(draws), random_state=0
    )
    network = MLPClassifier((10 * draws.shape[1],) * 2, max_iter=100, random_state=0)
    return float(network.fit(seen, labels).score(unseen, answers))


def answers(
    posterior: ivi.Posterior, name: str, correct: str
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray, list[str]]:
    """For each observation: its draws, their distance from the reference, its flag and its rung."""
    observed, exact = reference(name)
    found = posterior.predict({"x": observed}, correct=correct, draws=DRAWS)
    draws = list(found.filter(like="_draw").to_numpy().reshape(len(found), -1, DRAWS).transpose(0, 2, 1))
    distances = np.array([distance(*pair) for pair in zip(draws, exact, strict=True)])
    return draws, distances, found["flagged"].to_numpy(), list(found.get("correction", []))


def run(quick: bool) -> str:
    seeds, lines = range(1 if quick else 3), []
    warnings.simplefilter("ignore")
    for name, task in TASKS.items():
        fits, times, rungs, counts, worst = [], [], Counter(), Counter(), 0.0
        for seed in seeds:
            began, model = time.process_time(), task()
            posterior = ivi.fit(model, ivi.data.Simulations(model.draw), family="FlowEncoder", seed=seed)
            fits.append(time.process_time() - began)
            for correct in ("none", "auto"):
                began = time.process_time()
                draws, distances, flagged, served = answers(posterior, name, correct)
                counts[correct, True] += int(((distances <= LARGEST_DISTANCE) & ~flagged).sum())
                counts[correct, False] += int(((distances > LARGEST_DISTANCE) & ~flagged).sum())
            times.append((time.process_time() - began) / len(draws))
            rungs, worst = rungs + Counter(served), max(worst, distances.max())
            print(name, seed, round(fits[-1]), distances.round(3), flagged, served, flush=True)
        score = np.mean([classifier_score(*pair) for pair in zip(draws, reference(name)[1], strict=True)])
        lines.append(
            [
                f"`{name}`",
                f"{max(fits):.0f}",
                *(f"{counts[correct, True]} / {counts[correct, False]}" for correct in ("none", "auto")),
                f"{worst:.3f}",
                ", ".join(f"{rung} {count}" for rung, count in rungs.most_common()),
                f"{np.mean(times):.2f}",
                f"{score:.2f}",
                "{:.2f} / {:.2f}".format(*PUBLISHED[name]),
            ]
        )
    header = [
        "task",
        "longest fit (s)",
        "`none`",
        "`auto`",
        "largest distance",
        "rungs",
        "s an answer",
        "classifier",
    ]
    return f"""# Simulators with a known likelihood

Four tasks of the simulation-based inference benchmark (Lueckmann et al., 2021), five observations each, on
{len(seeds)} seeds. Each fit is `ivi.fit(model, Simulations(draw), family="FlowEncoder")`. An answer is {DRAWS:,}
draws. It is right if it is within a Kolmogorov-Smirnov distance of {LARGEST_DISTANCE} of the benchmark's reference
draws in each coordinate, along each principal axis and in the Mahalanobis distance. Exact draws give about 0.03. The
columns `none` and `auto` count the answers that are not flagged, as right / wrong, of {5 * len(seeds)}. The columns
after them are for `auto`. Times are CPU seconds.

{table([*header, "published NPE / best"], lines)}

The classifier tries to tell the last seed's draws from as many reference draws, so 0.5 is perfect. It has the
benchmark's network, but a fifth of its draws and one split, which makes it weaker. The published figures are means
over ten observations, for methods that do not use the likelihood.
"""
