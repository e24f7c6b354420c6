"""The methods that Kim et al. (2021) compare, and parallel IMH with our control variate."""

from functools import partial

from inclusive_vi.kernels import CIS, ParallelIMH
from inclusive_vi.objectives import ELBO, MSC, SNIS, Objective, SNISWithHMC


def score_climbers(draws: int) -> dict[str, MSC]:
    plain = partial(MSC, control_variate=False)
    return {
        "CIS": plain(CIS(proposals=draws, rao_blackwellise=False)),
        "CIS, Rao-Blackwellised": plain(CIS(proposals=draws)),
        "parallel IMH": plain(ParallelIMH(chains=draws)),
        "parallel IMH, control variate": MSC(ParallelIMH(chains=draws)),
    }


METHODS: dict[str, Objective] = {
    **score_climbers(10),
    "SNIS": SNIS(draws=10, control_variate=False),
    "SNIS with HMC": SNISWithHMC(draws=10, control_variate=False),
    "ELBO": ELBO(draws=10, stick_the_landing=False),
}
