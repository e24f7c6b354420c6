"""The forms that q can take."""

from inclusive_vi.families.conditional import ConditionalGaussian
from inclusive_vi.families.continuous_encoders import FlowEncoder, GaussianEncoder
from inclusive_vi.families.density import Density
from inclusive_vi.families.discrete_encoders import BernoulliEncoder, CategoricalEncoder
from inclusive_vi.families.discrete_mixture import DiscreteMixture
from inclusive_vi.families.encoder import Encoder
from inclusive_vi.families.family import Family, WhitenedFamily
from inclusive_vi.families.flows import (
    CouplingFlow,
    MaskedAutoregressiveFlow,
    NeuralAutoregressiveFlow,
    SplineFlow,
)
from inclusive_vi.families.gaussian import FullRankGaussian, LowRankGaussian, MeanFieldGaussian
from inclusive_vi.families.structured_encoder import StructuredEncoder
from inclusive_vi.families.student_t import StudentT
from inclusive_vi.families.twist_encoder import TwistEncoder
from inclusive_vi.families.twisted import TwistedGaussian

__all__ = [
    "BernoulliEncoder",
    "CategoricalEncoder",
    "ConditionalGaussian",
    "CouplingFlow",
    "Density",
    "DiscreteMixture",
    "Encoder",
    "Family",
    "FlowEncoder",
    "FullRankGaussian",
    "GaussianEncoder",
    "LowRankGaussian",
    "MaskedAutoregressiveFlow",
    "MeanFieldGaussian",
    "NeuralAutoregressiveFlow",
    "SplineFlow",
    "StructuredEncoder",
    "StudentT",
    "TwistEncoder",
    "TwistedGaussian",
    "WhitenedFamily",
]
