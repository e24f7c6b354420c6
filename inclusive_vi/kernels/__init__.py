"""Markov kernels for score climbing."""

from inclusive_vi.kernels.cis import CIS
from inclusive_vi.kernels.csmc import CSMC
from inclusive_vi.kernels.hmc import HMC
from inclusive_vi.kernels.kernel import Kernel, KernelInfo
from inclusive_vi.kernels.parallel_imh import ParallelIMH

__all__ = ["CIS", "CSMC", "HMC", "Kernel", "KernelInfo", "ParallelIMH"]
