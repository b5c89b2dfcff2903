"""Trying stages on the leading slice, with some of its views held out."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchct._findings import muted
from torchct.methods.held_out import HeldOut
from torchct.methods.image_pwls import ImagePWLS, for_trials
from torchct.methods.scales import Scales
from torchct.operators.fbp import FBP
from torchct.pipeline.plan import Plan, through
from torchct.pipeline.stack import Slices
from torchct.pipeline.stages import Stage


class Judge:
    """Of the last of some stages, at any settings. A solve starts from that at the nearest beta."""

    def __init__(self, plan: Plan, stages: tuple[Stage, ...]) -> None:
        self._plan, leader = plan, plan.turns.leader
        self._pilot, self._keep = replace(plan, stages=stages).around(leader, leader + 1)
        self._before, self._starts = stages[:-1], dict[float, Tensor]()

    def errors(self, stage: Stage) -> Tensor:
        """Of each held view."""
        with muted():
            imaging = (stage if stage.gives_images else self._plan.fbp).on_span()
            if not stage.gives_images:
                image = imaging(Slices(stage(self._left, self._keep)))
            elif type(stage.module) is ImagePWLS:
                image = self._solved(imaging)[self._keep]
            else:
                image = imaging(self._left, self._keep)
        return self._held.errors(imaging.scene.projector(image.to(self._left.y)))

    @cached_property
    def scales(self) -> Scales:
        scene, pilot = self._plan.scene, self._pilot.part(self._keep)
        if not scene.can_widen:
            scene = scene.on_span()
        with muted():
            hann = FBP(scene.scan, scene.grid, "hann")
        return Scales.of(pilot.y, scene.weights(pilot), scene.projector, hann)

    @cached_property
    def _held(self) -> HeldOut:
        return HeldOut(self._pilot.y, self._pilot.mask, self._plan.scene.scan, self._keep)

    @cached_property
    def _left(self) -> Slices:
        return through(self._before, replace(self._pilot, y=self._held.y, mask=self._held.mask))

    def _solved(self, stage: Stage) -> Tensor:
        """Fewer views pull less against the penalty, so it is weakened alike."""
        beta = torch.as_tensor(stage.module.beta).double().mean().item()
        place = math.log(beta) if beta else -1e3
        nearest = min(self._starts, key=lambda other: abs(other - place), default=place)
        trial = for_trials(stage.module, self._held.share, self._starts.get(nearest))
        self._starts[place] = replace(stage, module=trial)(self._left)
        return self._starts[place]
