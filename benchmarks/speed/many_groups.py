"""How a centred hierarchy's time and memory grow with its number of groups."""

import os
import tempfile
import time

import torch
from torch.distributions import HalfNormal, Normal

import inclusive_vi as ivi
from benchmarks.tools.practice_posteriors import Values, positive, real, total
from benchmarks.tools.tables import table
from benchmarks.tools.timing import in_fresh_process, megabytes

TIMED = True


def fit(groups: int, cache: str) -> tuple[float, float, bool]:
    os.environ["INCLUSIVE_VI_CACHE"] = cache
    torch.manual_seed(0)
    group = torch.arange(groups).repeat_interleave(10)
    y = (3 + 0.5 * torch.randn(groups)[group] + torch.randn(len(group))).double()

    def log_density(z: Values) -> torch.Tensor:
        return total(
            Normal(0, 10).log_prob(z["mu"]),
            *(HalfNormal(2.0).log_prob(z[name]) for name in ("tau", "sigma")),
            Normal(z["mu"], z["tau"]).log_prob(z["theta"]),
            Normal(z["theta"][group], z["sigma"]).log_prob(y),
        )

    before, start = megabytes("VmRSS"), time.perf_counter()
    posterior = ivi.fit(
        log_density, latents={"mu": real(), "tau": positive(), "sigma": positive(), "theta": real(groups)}
    )
    return time.perf_counter() - start, megabytes("VmHWM") - before, posterior.diagnostics().trusted


def run(quick: bool) -> str:
    with tempfile.TemporaryDirectory() as cache:
        found = {groups: in_fresh_process(fit, groups, cache) for groups in (100, 1000)}
    rows = [
        [f"{groups:,}", f"{seconds:.1f}", f"{added:.0f}", "yes" if trusted else "no"]
        for groups, (seconds, added, trusted) in found.items()
    ]
    return f"""# Many groups

A normal hierarchy written centred, with ten simulated rows in each group, by `ivi.fit` with no arguments. Each fit is
in a fresh process, with nothing cached.

{table(["groups", "seconds", "added peak memory, MB", "trusted"], rows)}

Ten times the groups take {found[1000][0] / found[100][0]:.1f} times the time and {found[1000][1] / found[100][1]:.1f}
times the memory.
"""
