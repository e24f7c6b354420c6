"""Encoders trained with no tuning, on rows that they never saw, against exact answers."""

import warnings

import torch
from torch import Tensor
from torch.distributions import Normal

import inclusive_vi as ivi
from benchmarks.tools.tables import table
from inclusive_vi.models import ProbabilisticPCA, Schema
from inclusive_vi.randomness import Noise

Tensors = dict[str, Tensor]


class Square(ivi.Model):
    observed = "x"

    def latents(self, schema: Schema) -> dict[str, ivi.Latent]:
        return {"z": ivi.Latent(per_row=True)}

    def log_row_prior(self, z: Tensors, data: Tensors) -> Tensor:
        return Normal(0.0, 1.0).log_prob(z["z"])

    def predictive(self, z: Tensors, data: Tensors) -> Normal:
        return Normal(z["z"].square(), 0.3)

    def simulation_noise_shape(self, rows: int) -> tuple[int, ...]:
        return (rows, 2)

    def simulate(self, noise: Tensor, data: Tensors) -> tuple[Tensors, Tensors]:
        return {"z": noise[:, 0]}, {"x": noise[:, 0].square() + 0.3 * noise[:, 1]}


def _pca_errors(objective: str, seed: int) -> list[float]:
    noise = Noise("pca", seed)
    x = noise.normal((2500, 3)) @ noise.normal((3, 8)) + 0.7 * noise.normal((2500, 8))
    model = ProbabilisticPCA(size=3)
    found = ivi.fit(model, x[:2000], objective=objective, seed=seed).predict(x[2000:])
    exact, evidence = model.exact(x[2000:])
    mean, sd, estimate = (
        torch.tensor(found.filter(regex=name).to_numpy()) for name in ("_mean", "_sd", "log_evidence$")
    )
    errors = ((mean - exact.mean) / exact.stddev, sd / exact.stddev - 1, estimate[:, 0] - evidence)
    return [float(error.abs().max()) for error in errors]


def _two_modes(family: str, objective: str) -> list[str]:
    truth, rows = Square().simulate(Noise("square").normal((6000, 2)), {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivi.InclusiveVIWarning)  # the verdict is in the table
        posterior = ivi.fit(Square(), {"x": rows["x"][:2000]}, family=family, objective=objective)
        draws = posterior.sample_rows({"x": rows["x"][2000:]}, 500)["z"]
    low, high = draws.quantile(draws.new_tensor([0.05, 0.95]), dim=0)
    covered = ((low < truth["z"][2000:]) & (truth["z"][2000:] < high)).double().mean()
    positive = (draws[:, rows["x"][2000:] > 1] > 0).double().mean()
    verdict = "yes" if posterior.diagnostics().trusted else "no"
    return [family, objective, f"{covered:.1%}", f"{positive:.1%}", verdict]


def run(quick: bool) -> str:
    seeds, lines = 1 if quick else 3, []
    for objective in ("MSC", "RWS", "ELBO"):
        mean, sd, evidence = torch.tensor([_pca_errors(objective, seed) for seed in range(seeds)]).amax(0)
        lines.append((objective, f"{mean:.3f}", f"{sd:.1%}", f"{evidence:.3f}"))
    modes = [_two_modes("FlowEncoder", "MSC"), _two_modes("GaussianEncoder", "ELBO")]
    return f"""# Amortised inference: accuracy on new rows

Probabilistic PCA with 8 columns and 3 latents, trained on 2,000 rows with default settings. Each figure is
the uncorrected encoder's largest error over 500 new rows and {seeds} seeds, against the exact posterior at
the learned parameters. The targets are 0.1 sd, 10% and 0.05 nats.

{table(("objective", "mean, in sds", "sd", "log evidence, in nats"), lines)}

A posterior with two equal modes: z ~ N(0, 1) and x ~ N(z², 0.3²), trained on 2,000 rows with one seed.
Coverage is of uncorrected 90% intervals for 4,000 new rows, with a standard error under 0.8 points; the
target is 87 to 93%.

{table(("family", "objective", "coverage", "draws above 0 where x > 1", "trusted"), modes)}
"""
