"""Differentiable statistical reconstruction for low-dose X-ray CT.

The public interface is this module's `__all__`, and that of the subpackages which it names.
Every other module path is private.
"""

from torchct import phantoms
from torchct.geometry.grid import Grid
from torchct.geometry.presets import ge_scanner
from torchct.geometry.scans import FanBeam, ParallelBeam
from torchct.methods.icm_pwls import ICMPWLS
from torchct.methods.image_pwls import ImagePWLS
from torchct.methods.kl_pwls import KLPWLS
from torchct.methods.slice_kl_pwls import SliceKLPWLS
from torchct.noise.dose import bowtie, simulate_dose
from torchct.noise.models import ExponentialNoise
from torchct.objectives.penalties import GGMRF, QGGMRF, Huber, Hyperbola, Penalty, Quadratic
from torchct.objectives.pwls import PWLS
from torchct.operators.fbp import FBP
from torchct.operators.projector import Projector
from torchct.solvers.iterative import ConjugateGradient, CoordinateDescent
from torchct.solvers.solution import ConvergenceWarning, Solution
from torchct.solvers.tridiagonal import solve_tridiagonal
from torchct.units import WATER, from_hounsfield, to_hounsfield

__all__ = [
    "FBP",
    "GGMRF",
    "ICMPWLS",
    "KLPWLS",
    "PWLS",
    "QGGMRF",
    "WATER",
    "ConjugateGradient",
    "ConvergenceWarning",
    "CoordinateDescent",
    "ExponentialNoise",
    "FanBeam",
    "Grid",
    "Huber",
    "Hyperbola",
    "ImagePWLS",
    "ParallelBeam",
    "Penalty",
    "Projector",
    "Quadratic",
    "SliceKLPWLS",
    "Solution",
    "bowtie",
    "from_hounsfield",
    "ge_scanner",
    "phantoms",
    "simulate_dose",
    "solve_tridiagonal",
    "to_hounsfield",
]
