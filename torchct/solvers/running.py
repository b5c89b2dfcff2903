"""Which running form each term takes."""

from torch import Tensor

from torchct.objectives.priors import Prior
from torchct.objectives.problem import Problem
from torchct.objectives.roughness import Roughness
from torchct.objectives.terms import Curvature, Term
from torchct.solvers.running_roughness import RunningRoughness
from torchct.solvers.running_terms import (
    RunningCurvature,
    RunningMappedTerm,
    RunningPrior,
    RunningTerm,
)


def running_term(term: Term, problem: Problem, x: Tensor) -> RunningTerm:
    on_cpu = x.device.type == "cpu"
    if isinstance(term, Roughness) and on_cpu and (potential := term.compiled_potential()):
        return RunningRoughness(term, problem, x, *potential)
    if isinstance(term, Prior):
        return RunningPrior(term, problem, x)
    if isinstance(term, Curvature):
        return RunningCurvature(term, problem, x)
    return RunningMappedTerm(term, problem, x)
