"""Ways to train q."""

from inclusive_vi.objectives.adaptive_smc import AdaptiveSMC
from inclusive_vi.objectives.annealed.dais import DAIS
from inclusive_vi.objectives.annealed.ns_dais import NSDAIS
from inclusive_vi.objectives.annealed.semi_dais import SemiDAIS
from inclusive_vi.objectives.annealed.sl_dais import SLDAIS
from inclusive_vi.objectives.chivi import CHIVI
from inclusive_vi.objectives.elbo import ELBO
from inclusive_vi.objectives.iwae import IWAE
from inclusive_vi.objectives.msc import MSC
from inclusive_vi.objectives.objective import Objective, Step
from inclusive_vi.objectives.rws import RWS
from inclusive_vi.objectives.snis import SNIS
from inclusive_vi.objectives.snis_with_hmc import SNISWithHMC

__all__ = [
    "CHIVI",
    "DAIS",
    "ELBO",
    "IWAE",
    "MSC",
    "NSDAIS",
    "RWS",
    "SLDAIS",
    "SNIS",
    "AdaptiveSMC",
    "Objective",
    "SNISWithHMC",
    "SemiDAIS",
    "Step",
]
