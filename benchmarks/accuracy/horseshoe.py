"""A horseshoe regression on Sonar, written centred and non-centred, against a long run of NUTS."""

import numpy as np
import torch
from torch.distributions import Bernoulli, HalfCauchy, Normal

import inclusive_vi as ivi
from benchmarks.tools.practice_posteriors import Values, positive, real, total
from benchmarks.tools.tables import table


def reference(x: np.ndarray, y: np.ndarray, draws: int) -> tuple[np.ndarray, float, float]:
    """The coefficients' draws, their least effective size, and the share of divergences."""
    import jax
    import numpyro
    from numpyro import distributions, sample

    numpyro.enable_x64()

    def model() -> None:
        scale = sample("tau", distributions.HalfCauchy()) * sample(
            "local", distributions.HalfCauchy().expand(x.shape[1:])
        )
        beta = numpyro.deterministic(
            "beta", scale * sample("unit", distributions.Normal().expand(x.shape[1:]))
        )
        sample(
            "y",
            distributions.Bernoulli(logits=sample("intercept", distributions.Normal(0, 5)) + x @ beta),
            obs=y,
        )

    kernel = numpyro.infer.NUTS(model, target_accept_prob=0.95)
    sampler = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.key(0), extra_fields=["diverging"])
    beta = np.asarray(sampler.get_samples()["beta"])
    effective = numpyro.diagnostics.effective_sample_size(beta[None]).min()
    return beta, float(effective), float(sampler.get_extra_fields()["diverging"].mean())


def fit(x: torch.Tensor, y: torch.Tensor, centred: bool) -> tuple[np.ndarray, bool]:
    def coefficients(z: Values) -> torch.Tensor:
        return z["beta"] if centred else z["beta"] * z["tau"][..., None] * z["local"]

    def log_density(z: Values) -> torch.Tensor:
        return total(
            *(HalfCauchy(1.0).log_prob(z[name]) for name in ("tau", "local")),
            Normal(0, 5).log_prob(z["intercept"]),
            Normal(0, z["tau"] * z["local"] if centred else 1.0).log_prob(z["beta"]),
            Bernoulli(logits=z["intercept"] + x @ coefficients(z)).log_prob(y),
        )

    latents = {
        "intercept": real(),
        "tau": positive(),
        "local": positive(x.shape[1]),
        "beta": real(x.shape[1]),
    }
    posterior = ivi.fit(log_density, latents=latents)
    return coefficients(posterior.sample(8000)).numpy(), posterior.diagnostics().trusted


def run(quick: bool) -> str:
    data, draws = ivi.Table("sonar.csv", target="mine").load().train.take(), 1000 if quick else 12_000
    x, y = data["x"], data["y"]
    expected, effective, divergences = reference(x.numpy(), y.numpy(), draws)
    rows = []
    for centred in (True, False):
        beta, trusted = fit(x, y, centred)
        errors = (beta.mean(0) - expected.mean(0)) / expected.std(0), beta.std(0) / expected.std(0) - 1
        rows.append(
            [
                "centred" if centred else "non-centred",
                *(f"{abs(error).max():.3f}" for error in errors),
                "yes" if trusted else "no",
            ]
        )
    return f"""# A horseshoe regression

Logistic regression on Sonar's 60 standardised features, with half-Cauchy(0, 1) global and local scales, by `ivi.fit`
with no arguments. The reference is one chain of NumPyro's NUTS on the non-centred form, at a target acceptance of
0.95: {draws:,} draws, worth {effective:,.0f} or more for each coefficient, with {divergences:.1%} divergences. The
errors are the worst over the 60 coefficients, and hold the reference's own.

{table(["written", "error of a mean, in sds", "error of an sd", "trusted"], rows)}
"""
