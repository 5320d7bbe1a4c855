"""Differentiable PMI feedback for FDD massive MIMO."""

from . import codebooks, io, metrics, probing, theory, training, uplink
from ._estimators.mle import MLEstimator
from ._estimators.phase_retrieval import AlternatingMinimization, PhaseRetrieval
from ._estimators.posterior import PosteriorEstimator
from ._estimators.results import Estimate, IterativeEstimate, PosteriorEstimate
from ._estimators.spectral import SpectralEstimator
from ._estimators.two_stage import TwoStageEstimator
from ._experiments.evaluation import evaluate
from ._experiments.tracking.track import track
from ._feedback import (
    EnhancedType2,
    EnhancedType2Report,
    Feedback,
    FeedbackSimulator,
    Handset,
    HandsetFeedback,
)
from ._layer import QuadraticSoftmax
from ._logs.estimate import estimate
from ._prober import AdaptiveProber, SubbandProber
from ._sampler import GumbelSampler
from .io import ChannelDataset, ChannelStream, load_fdd

__version__ = "0.1.0"

__all__ = [
    "AdaptiveProber",
    "AlternatingMinimization",
    "ChannelDataset",
    "ChannelStream",
    "EnhancedType2",
    "EnhancedType2Report",
    "Estimate",
    "Feedback",
    "FeedbackSimulator",
    "GumbelSampler",
    "Handset",
    "HandsetFeedback",
    "IterativeEstimate",
    "MLEstimator",
    "PhaseRetrieval",
    "PosteriorEstimate",
    "PosteriorEstimator",
    "QuadraticSoftmax",
    "SpectralEstimator",
    "SubbandProber",
    "TwoStageEstimator",
    "codebooks",
    "estimate",
    "evaluate",
    "io",
    "load_fdd",
    "metrics",
    "probing",
    "theory",
    "track",
    "training",
    "uplink",
]
