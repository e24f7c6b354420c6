"""NumPyro's NUTS as the benchmarks run it: four parallel chains in float64, in a process of its own."""

import importlib
import multiprocessing
import time
from typing import Any, NamedTuple

import numpy as np

CHAINS = 4


class Chains(NamedTuple):
    """Seconds with compilation, and the draws by name, each (chains, draws, ...)."""

    seconds: float
    draws: dict[str, np.ndarray]
    least_ess: float
    dense: bool


def _sample(module: str, name: str, data: dict[str, Any], seed: int, dense: bool) -> Chains:
    import jax
    import numpyro

    numpyro.set_host_device_count(CHAINS)
    numpyro.enable_x64()
    model = importlib.import_module(module).MODELS[name]
    arrays = {
        key: np.array(value, float) if isinstance(value, list) else value for key, value in data.items()
    }
    start = time.perf_counter()
    kernel = numpyro.infer.NUTS(lambda: model(arrays), dense_mass=dense)
    sampler = numpyro.infer.MCMC(
        kernel, num_warmup=1000, num_samples=1000, num_chains=CHAINS, progress_bar=False
    )
    sampler.run(jax.random.key(seed))
    draws = {key: np.array(value) for key, value in sampler.get_samples(group_by_chain=True).items()}
    return Chains(time.perf_counter() - start, draws, least_ess(draws), dense)


def least_ess(draws: dict[str, np.ndarray]) -> float:
    """The smallest bulk effective size, by the estimator of our summary."""
    import torch

    from inclusive_vi.estimators.mixing import effective_size, normal_scores

    columns = torch.cat([torch.tensor(value).reshape(*value.shape[:2], -1) for value in draws.values()], -1)
    return float(effective_size(normal_scores(columns.transpose(0, 1))).min())


def run_nuts(
    module: str, name: str, data: dict[str, Any], seed: int, dense: bool, limit: float
) -> Chains | None:
    """`module` has `MODELS`. None if it takes over `limit` seconds, with ten more allowed for its imports."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_sample, (module, name, data, seed, dense)).get(limit + 10)
        except multiprocessing.TimeoutError:
            return None
