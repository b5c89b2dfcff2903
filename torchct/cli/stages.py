"""One method of the config, fitted to the scan at hand."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor

from torchct.cli.acquisition import Slices
from torchct.cli.building import build, parameters_of
from torchct.methods.image_pwls import ImagePWLS
from torchct.methods.slice_kl_pwls import SliceKLPWLS
from torchct.methods.tuning import BetaChoice, Risk, search
from torchct.solvers.iterative import ConjugateGradient
from torchct.units import WATER

# Slices beyond a chunk that a penalty on volumes is solved with. Their pull dies off with distance.
_VOLUME_MARGIN = 4


class Stage:
    """It is built with those offered arguments that it names.

    One that takes `grid` or `projector` returns images. Any other returns sinograms.
    """

    def __init__(self, settings: DictConfig, offered: Mapping[str, Callable[[], Any]]) -> None:
        self._settings, self._offered = settings, offered
        self.gives_images = bool({"grid", "projector"} & parameters_of(settings).keys())
        self.is_auto = settings.get("beta") == "auto"
        self.beta = (
            parameters_of(settings)["beta"].default if self.is_auto else settings.get("beta")
        )
        self.choice: BetaChoice | None = None

    def reach(self) -> int:
        """How many slices either side bear on a slice."""
        if self._settings._target_.endswith(SliceKLPWLS.__name__):
            return self._settings.get("window", 3) // 2
        return (
            _VOLUME_MARGIN if (self._settings.get("penalty") or {}).get("neighbours") == 26 else 0
        )

    def __call__(
        self, slices: Slices, keep: slice = slice(None), beta: float | None = None
    ) -> Tensor:
        beta = self.beta if beta is None else beta
        return self._run(self._module(beta), slices, keep)

    def choose(
        self, risk: Risk, pilot: Slices, keep: slice, to_images: Callable[[Tensor], Tensor]
    ) -> None:
        start = self.beta
        if self.gives_images:  # an image penalty squares attenuations
            start *= (WATER / risk.level) ** 2 if risk.level > 0 else 1
        self.choice = search(risk, self.trial(pilot, keep, to_images), start)
        self.beta = float(f"{self.choice.beta:.3g}")

    def trial(
        self, pilot: Slices, keep: slice, to_images: Callable[[Tensor], Tensor]
    ) -> Callable[[Tensor, float], Tensor]:
        def reconstruct(y: Tensor, beta: float) -> Tensor:
            module = self._module(beta)
            if isinstance(module, ImagePWLS) and module.penalty._power() in (None, 2):
                # The same objective, by the faster solver.
                module.solver, module.reestimate = ConjugateGradient(progress=True), False
            result = self._run(module, Slices(y, pilot.mask, pilot.weights), keep)
            return result if self.gives_images else to_images(result)

        return reconstruct

    def _module(self, beta: float | None) -> Any:
        return build(
            self._settings, self._offered, **({"beta": beta} if "beta" in self._settings else {})
        )

    def _run(self, module: torch.nn.Module, slices: Slices, keep: slice) -> Tensor:
        takes, given = inspect.signature(module.forward).parameters, {}
        if "weights" in takes and not (slices.mask is slices.weights is None):
            weights = slices.weights
            if weights is None:
                weights = self._offered["noise"]().weights(slices.y, self._offered["wrap"]())
            given["weights"] = weights if slices.mask is None else weights * slices.mask
        elif "mask" in takes and slices.mask is not None:
            given["mask"] = slices.mask
        if "keep" in takes:
            return module(slices.y, keep=keep, **given)
        return module(slices.y, **given)[..., keep, :, :]
