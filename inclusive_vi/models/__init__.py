"""What a user writes, and the ready-made models."""

from inclusive_vi.modelling.latent import Latent
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.pictures import Bands, Images, Maps
from inclusive_vi.modelling.rows import Schema
from inclusive_vi.modelling.series.state_space import StateSpaceModel
from inclusive_vi.models.gaussian_processes.cox_process import CoxProcess
from inclusive_vi.models.gaussian_processes.gp_classification import GPClassification
from inclusive_vi.models.gaussian_processes.gp_regression import GPRegression
from inclusive_vi.models.gaussian_processes.sparse_gp import SparseGPClassification, SparseGPRegression
from inclusive_vi.models.generative.belief_network import SigmoidBeliefNetwork
from inclusive_vi.models.generative.deep_latent import DeepLatentGaussian
from inclusive_vi.models.generative.probabilistic_pca import ProbabilisticPCA
from inclusive_vi.models.regression.formula.model import Formula
from inclusive_vi.models.regression.g_prior import GPriorRegression
from inclusive_vi.models.regression.generalised_linear import (
    HierarchicalLogisticRegression,
    LinearRegression,
    LogisticRegression,
    ProbitRegression,
)
from inclusive_vi.models.regression.radon import Radon
from inclusive_vi.models.regression.robust import RobustRegression
from inclusive_vi.models.time_series.deep_markov import DeepMarkov
from inclusive_vi.models.time_series.linear_gaussian import LinearGaussian, LinearSystem
from inclusive_vi.models.time_series.volatility import BayesianVolatility, StochasticVolatility
from inclusive_vi.models.toys import Gaussian, SkewNormal

__all__ = [
    "Bands",
    "BayesianVolatility",
    "CoxProcess",
    "DeepLatentGaussian",
    "DeepMarkov",
    "Formula",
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
