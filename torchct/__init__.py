"""Differentiable statistical reconstruction for low-dose X-ray CT.

The public interface is this module's `__all__`, and that of the subpackages which it names.
Every other module path is private.
"""

from torchct import colonography, corrections, evaluation, io, learning, noise, phantoms
from torchct._moved import restore_old_paths as _restore_old_paths
from torchct._needs import Needs
from torchct._version import __version__ as __version__
from torchct.corrections.centre import find_offset
from torchct.corrections.filling import fill_masked
from torchct.geometry.cone import ConeBeam
from torchct.geometry.grid import Grid, VolumeGrid
from torchct.geometry.helical import HelicalBeam
from torchct.geometry.presets import ge_scanner, philips_scanner
from torchct.geometry.scans import FanBeam, ParallelBeam
from torchct.geometry.vector import VectorBeam
from torchct.methods.icm_pwls import ICMPWLS
from torchct.methods.image_pwls import ImagePWLS
from torchct.methods.kl_pwls import KLPWLS
from torchct.methods.likelihood import PenalisedLikelihood
from torchct.methods.low_signal import (
    AbsoluteCounts,
    ClipCounts,
    IterativePositiveFilter,
    MeanPreservingFilter,
)
from torchct.methods.plug_and_play import PlugAndPlay
from torchct.methods.proximal import ProximalLayer
from torchct.methods.restoration import CrosstalkLikelihood, CrosstalkPWLS
from torchct.methods.selection.search import BetaChoice
from torchct.methods.selection.stein import choose_beta
from torchct.methods.slice_kl_pwls import SliceKLPWLS
from torchct.methods.streaming import stream_views
from torchct.methods.wiener import WienerFilter
from torchct.noise.detector import Detector, FlatField, philips_detector
from torchct.noise.dose import bowtie, lower_dose, simulate_dose, tube_current
from torchct.noise.hardening import BeamHardening
from torchct.noise.models import ElectronicNoise, ExponentialNoise
from torchct.noise.spectrum import Spectrum, attenuation
from torchct.objectives.likelihoods import PoissonCounts
from torchct.objectives.penalties import (
    GGMRF,
    QGGMRF,
    Huber,
    Hyperbola,
    Penalty,
    Quadratic,
    TotalVariation,
)
from torchct.objectives.pwls import PWLS
from torchct.objectives.ridges import RidgePrior
from torchct.operators.crosstalk import Crosstalk
from torchct.operators.fbp import FBP
from torchct.operators.projector import Projector
from torchct.operators.rebinning import SliceRebinning
from torchct.operators.wedge import WedgeFBP
from torchct.pipeline.api import reconstruct
from torchct.pipeline.config.building import build_method
from torchct.solvers.banded import BandedCholesky
from torchct.solvers.iterative import ConjugateGradient, CoordinateDescent
from torchct.solvers.solution import ConvergenceWarning, Solution
from torchct.solvers.tridiagonal import solve_tridiagonal
from torchct.units import WATER, from_hounsfield, to_hounsfield

_restore_old_paths()

__all__ = [
    "FBP",
    "GGMRF",
    "ICMPWLS",
    "KLPWLS",
    "PWLS",
    "QGGMRF",
    "WATER",
    "AbsoluteCounts",
    "BandedCholesky",
    "BeamHardening",
    "BetaChoice",
    "ClipCounts",
    "ConeBeam",
    "ConjugateGradient",
    "ConvergenceWarning",
    "CoordinateDescent",
    "Crosstalk",
    "CrosstalkLikelihood",
    "CrosstalkPWLS",
    "Detector",
    "ElectronicNoise",
    "ExponentialNoise",
    "FanBeam",
    "FlatField",
    "Grid",
    "HelicalBeam",
    "Huber",
    "Hyperbola",
    "ImagePWLS",
    "IterativePositiveFilter",
    "MeanPreservingFilter",
    "Needs",
    "ParallelBeam",
    "PenalisedLikelihood",
    "Penalty",
    "PlugAndPlay",
    "PoissonCounts",
    "Projector",
    "ProximalLayer",
    "Quadratic",
    "RidgePrior",
    "SliceKLPWLS",
    "SliceRebinning",
    "Solution",
    "Spectrum",
    "TotalVariation",
    "VectorBeam",
    "VolumeGrid",
    "WedgeFBP",
    "WienerFilter",
    "attenuation",
    "bowtie",
    "build_method",
    "choose_beta",
    "colonography",
    "corrections",
    "evaluation",
    "fill_masked",
    "find_offset",
    "from_hounsfield",
    "ge_scanner",
    "io",
    "learning",
    "lower_dose",
    "noise",
    "phantoms",
    "philips_detector",
    "philips_scanner",
    "reconstruct",
    "simulate_dose",
    "solve_tridiagonal",
    "stream_views",
    "to_hounsfield",
    "tube_current",
]
