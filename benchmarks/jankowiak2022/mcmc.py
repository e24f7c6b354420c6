"""The MCMC baselines of section 7.3, by NumPyro, in the coordinates that our warm start whitens."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.jankowiak2022.fits import FULL_RANK, logistic_fit, logistic_start
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.objectives import SLDAIS

CORESET_ROWS, BATCH_ROWS, BLOCKS, TREE_DEPTH = 1024, 256, 25, 6


def nuts_on_coreset(dataset: Dataset, draws: int) -> Tensor:
    objective = SLDAIS(
        steps=1, surrogate="coreset", surrogate_rows=CORESET_ROWS, anchor=False, learn_weights=False
    )
    fit = logistic_fit(dataset, FULL_RANK, objective, 0).posterior.fitted
    coreset = fit.approximation.objective.surrogate
    return _sample(dataset, coreset.batch, coreset.weights.detach().numpy(), None, draws)


def hmcecs(dataset: Dataset, draws: int) -> Tensor:
    return _sample(dataset, dataset.train.take(), None, BATCH_ROWS, draws)


def _sample(dataset: Dataset, rows: Batch, weights: Any, batch: int | None, draws: int) -> Tensor:
    """One chain of coefficients, after as many iterations of warm-up."""
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import HMCECS, MCMC, NUTS, init_to_value

    numpyro.enable_x64()
    start = logistic_start(dataset, FULL_RANK).fitted.approximation.family
    centre, factor = start.centre.numpy(), start.factor.numpy()
    prior = dist.MultivariateNormal(-np.linalg.solve(factor, centre), precision_matrix=factor.T @ factor)

    def model(x: Any, y: Any) -> None:
        beta = centre + factor @ numpyro.sample("white", prior)
        with numpyro.plate("rows", len(x), subsample_size=batch), numpyro.handlers.scale(scale=scale):
            logits = numpyro.subsample(x, event_dim=1) @ beta
            numpyro.sample("y", dist.Bernoulli(logits=logits), obs=numpyro.subsample(y, event_dim=0))

    scale, origin = 1.0 if weights is None else weights, {"white": jnp.zeros(len(centre))}
    kernel = NUTS(model, max_tree_depth=TREE_DEPTH, init_strategy=init_to_value(values=origin))
    if batch:
        kernel = HMCECS(kernel, num_blocks=BLOCKS, proxy=HMCECS.taylor_proxy(origin))
    chain = MCMC(kernel, num_warmup=draws, num_samples=draws, progress_bar=False)
    x = np.column_stack([np.ones(len(rows["x"])), rows["x"].numpy()])
    chain.run(jax.random.PRNGKey(0), jnp.asarray(x), jnp.asarray(rows["y"].numpy()))
    return torch.tensor(centre + np.asarray(chain.get_samples()["white"]) @ factor.T)
