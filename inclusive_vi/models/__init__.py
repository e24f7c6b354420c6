"""What a user writes, and the ready-made models."""

from inclusive_vi.models.belief_network import SigmoidBeliefNetwork
from inclusive_vi.models.cox_process import CoxProcess
from inclusive_vi.models.deep_latent import DeepLatentGaussian
from inclusive_vi.models.g_prior import GPriorRegression
from inclusive_vi.models.gp_classification import GPClassification
from inclusive_vi.models.gp_regression import GPRegression
from inclusive_vi.models.latent import Latent
from inclusive_vi.models.linear_gaussian import LinearGaussian, LinearSystem
from inclusive_vi.models.model import Model
from inclusive_vi.models.pictures import Bands, Images, Maps
from inclusive_vi.models.probabilistic_pca import ProbabilisticPCA
from inclusive_vi.models.radon import Radon
from inclusive_vi.models.regression import (
    HierarchicalLogisticRegression,
    LinearRegression,
    LogisticRegression,
    ProbitRegression,
)
from inclusive_vi.models.robust_regression import RobustRegression
from inclusive_vi.models.rows import Schema
from inclusive_vi.models.sparse_gp import SparseGPClassification, SparseGPRegression
from inclusive_vi.models.state_space import StateSpaceModel
from inclusive_vi.models.toys import Gaussian, SkewNormal
from inclusive_vi.models.volatility import BayesianVolatility, StochasticVolatility

__all__ = [
    "Bands",
    "BayesianVolatility",
    "CoxProcess",
    "DeepLatentGaussian",
    "GPClassification",
    "GPRegression",
    "GPriorRegression",
    "Gaussian",
    "HierarchicalLogisticRegression",
    "Images",
    "Latent",
    "LinearGaussian",
    "LinearRegression",
    "LinearSystem",
    "LogisticRegression",
    "Maps",
    "Model",
    "ProbabilisticPCA",
    "ProbitRegression",
    "Radon",
    "RobustRegression",
    "Schema",
    "SigmoidBeliefNetwork",
    "SkewNormal",
    "SparseGPClassification",
    "SparseGPRegression",
    "StateSpaceModel",
    "StochasticVolatility",
]
