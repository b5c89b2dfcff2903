"""Finding the open settings of one stage: its weights, bounds, delta, beta and iterations."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchct._findings import doubt
from torchct.methods.prior_settings import usual_beta, usual_delta
from torchct.methods.selection.faint_details import ODDS_POWER, log_odds
from torchct.methods.selection.held_out import ENOUGH_VIEWS
from torchct.methods.selection.search import search
from torchct.methods.selection.shared_errors import beta_despite_shared_errors
from torchct.objectives.penalties import Quadratic, uniform_delta
from torchct.pipeline.config.recipes import AUTO
from torchct.pipeline.select.full_trial import FullTrial
from torchct.pipeline.select.trials import Trials
from torchct.pipeline.solve.stage import Stage
from torchct.solvers.iterative import ConjugateGradient
from torchct.units import WATER

_CUTOFFS = 1.0, 0.8, 0.65, 0.5, 0.4, 0.3, 0.22, 0.16, 0.11, 0.08
_LEVEL = 1e-3  # Most of the error is the held views' own noise, so a small share of it can matter.
_USUAL_SHIFT = 0.45  # With chosen weights, the best beta is most often this share of the usual.
_COST_OF_A_SUPPORT = 0.1  # of the error, which even a true one may add
_LEAST_CONTRAST, _AIMED_CONTRAST = 0.5, 0.55
_LIGHTENINGS, _MOST_LIGHTENING = 4, 5.0
_SURE_STEP = 0.6  # A factor on beta above this needs no second look.
_WIDTH_POWER = 1 / 3  # The width of a blur grows as this power of beta.


class Tuning:
    """A stage's settings as they are found, and the held-out errors at each value that was tried.

    A solve wins a contest only if it is clearly better than an earlier one, its `rival`. Where the
    model holds, a first beta is near the best. So if its trial is no better, the rest of the search
    waits until the rival has lost the lead.

    Attributes:
        searched: "beta", or Hann FBP's "cutoff", if one was searched.
        errors: those of the held-out views at the settings, if any were tried.
        least_at: the value that the search found.
        for_details: the same, or a lighter one that keeps faint details of `detail_width` pixels.
        is_final: whether those details have been looked at.
    """

    def __init__(
        self, stage: Stage, trials: Trials, must_score: bool = False, rival: "Tuning | None" = None
    ) -> None:
        self.name, self._first, self._trials = stage.recipe.name, stage, trials
        self.pilot = trials.pilot
        self.settings: dict[str, Any] = {}
        self.searched: str | None = None
        self.is_final = False
        self._tried: dict[float, Tensor] = {}
        self._shift = _USUAL_SHIFT if _is_automatic_solve(stage) else 1.0
        if rival is not None and stage.own_solve:
            self._shift = math.sqrt(self._shift * rival._shift)
        self._suit_the_data()
        self.is_searched = True
        if stage.recipe.seeks_beta:
            self.searched, first = "beta", self._first_beta() * self._shift
            if rival is not None and stage.own_solve and rival.model_holds:
                self.is_searched = self._risk(first) < rival.risk
            self.settings["beta"] = self._search_beta() if self.is_searched else _rounded(first)
        elif must_score and self.name == "fbp":
            self._search_cutoff()
        elif must_score:
            self._risk(0.0)
        self._take_the_least()
        self.detail_width = 0.0

    def refine(self, rescores: bool) -> None:
        """Take the next step towards its final settings, which a contest's leader needs."""
        if self.is_searched:
            self._keep_faint_details(rescores)
        else:
            self.settings["beta"], self.is_searched = self._search_beta(), True
            self._take_the_least()
            vars(self).pop("risk_on_single_views", None)

    def _take_the_least(self) -> None:
        self.errors = min(self._tried.values(), key=torch.mean, default=torch.zeros(1))
        self.least_at = self.for_details = self.settings.get(str(self.searched))

    @property
    def stage(self) -> Stage:
        return self._first.set_to(self.settings)

    @property
    def risk(self) -> float:
        return self.errors.mean().item()

    @property
    def model_holds(self) -> bool:
        return self._trials.model_holds(self.risk)

    @cached_property
    def risk_on_single_views(self) -> float:
        return Trials(self.pilot, longest=1).errors(self.stage).mean().item()

    def curve(self) -> list[dict[str, float]]:
        tried = sorted(self._tried.items()) if self.searched else ()
        return [{str(self.searched): at, "risk": errors.mean().item()} for at, errors in tried]

    def _keep_faint_details(self, rescores: bool) -> None:
        """Smooth less, until a faint detail keeps half its contrast."""
        self.is_final, settings, stage = True, dict(self.settings), self.stage
        if not self.searched:
            return
        details, contrast_in = self._trials.probe(stage)
        if details.image.any():
            self.detail_width, contrast = details.width, contrast_in(stage)
            for _ in range(_LIGHTENINGS):
                lack = _lacking_odds(contrast)
                factor = max(math.exp(-lack / ODDS_POWER), 1 / _MOST_LIGHTENING)
                if contrast >= _LEAST_CONTRAST or not self._scale(factor):
                    break
                if factor > _SURE_STEP:
                    contrast = _AIMED_CONTRAST
                    break
                if stage.own_solve:  # So far away, the contrast needs a trial of its own.
                    self._tried[self.settings["beta"]] = self._trials.errors(self.stage)
                if (contrast := contrast_in(self.stage)) > _AIMED_CONTRAST:  # It went too far.
                    self._scale(factor ** (lack / (lack - _lacking_odds(contrast)) - 1))
            if contrast < _LEAST_CONTRAST:  # Then smoothing was not what lost it.
                self.settings = settings
        self.for_details = self.settings[self.searched]
        if rescores and self.for_details != self.least_at:
            self.errors = self._errors_at(self.for_details)
            vars(self).pop("risk_on_single_views", None)

    def _errors_at(self, value: float) -> Tensor:
        """Interpolate between the nearest three trials, or make another if it lies beyond them."""
        nearest = sorted(self._tried, key=lambda at: abs(math.log(at / value)))[:3]
        if len(nearest) < 3 or not min(nearest) <= value <= max(nearest):
            return self._trials.errors(self.stage)
        errors = torch.stack([self._tried[at] for at in nearest]).numpy()
        return torch.from_numpy(np.polyfit(np.log(np.divide(nearest, value)), errors, 2)[-1])

    def strengthen(self, strength: float) -> None:
        if strength == 1 or not self.searched:
            return
        if not self._scale(strength):
            doubt(
                "strength has no effect: FBP was chosen, and its Hann filter is at its lightest."
                " For a sharper image, state method=fbp."
            )

    @property
    def has_open_end(self) -> bool:
        """Whether it is an automatic solve that was not told when to stop."""
        return _is_automatic_solve(self._first) and self._first.has_open_end

    def try_in_full(self) -> FullTrial:
        """Run it on all of the pilot's data, which shows how many iterations are enough."""
        trial = FullTrial(self.pilot, self.stage)
        if self.has_open_end:
            self.settings["stop_after"] = trial.iterations
        return trial

    def _scale(self, factor: float) -> bool:
        """Smooth as with so many times the beta, and say whether that changes anything."""
        before = self.settings[key := str(self.searched)]
        after = factor * before if key == "beta" else min(before / factor**_WIDTH_POWER, 1.0)
        self.settings[key] = _rounded(after)
        return key == "beta" or after != before

    def _suit_the_data(self) -> None:
        stage, pilot = self._first, self.pilot
        is_automatic = _is_automatic_solve(stage)
        if seeks_model_error(stage) or (is_automatic and stage.module.model_error is None):
            self.settings["model_error"] = _rounded(pilot.model_error)
        if is_automatic and stage.module.nonnegative_beyond is None:
            self.settings["nonnegative_beyond"] = _rounded(pilot.settled_radius)
        if stage.recipe.seeks_delta:
            self.settings["delta"] = _rounded(usual_delta(stage.prior, pilot.scales(self.stage)))
        if is_automatic and stage.module.support_radius is None and pilot.support_radius < math.inf:
            self._try_support({"support_radius": _rounded(pilot.support_radius)})

    def _try_support(self, support: dict[str, float]) -> None:
        """Take it, unless the held-out views show matter beyond it."""
        settings = self.settings | {"beta": self._first_beta() * self._shift}
        free, held = (
            self._trials.errors(self._first.set_to(settings | added)).mean()
            for added in ({}, support)
        )
        if held <= (1 + _COST_OF_A_SUPPORT) * free:
            self.settings |= support

    def _search_beta(self) -> float:
        is_wary = len(self._first.setup.fan.angles) < ENOUGH_VIEWS
        usual, is_solve = self._first_beta(), self._first.own_solve is not None
        found = search(self._risk, usual * self._shift, _LEVEL, is_wary, is_solve)
        beta, self._shift = found.beta, found.beta / usual
        if self.settings.get("model_error"):
            share = self._trials.share_beyond_noise(min(found.risks.values()))
            beta = beta_despite_shared_errors(found, usual, share, self._first.setup.scan)
        return _rounded(beta)

    def _search_cutoff(self) -> None:
        self.searched, self.settings["window"], least = "cutoff", "hann", math.inf
        for cutoff in _CUTOFFS:
            if (risk := self._risk(cutoff)) > least:
                break
            self.settings["cutoff"], least = cutoff, risk

    def _risk(self, value: float) -> float:
        if known := [e for at, e in self._tried.items() if math.isclose(at, value)]:
            return known[0].mean().item()
        tried = {self.searched: value} if self.searched else {}
        foreseen = self._trials.foreseen(stage := self._first.set_to(self.settings | tried))
        self._tried[value] = self._trials.errors(stage) if foreseen is None else foreseen
        return self._tried[value].mean().item()

    def _first_beta(self) -> float:
        stage = self.stage
        own = float(torch.as_tensor(stage.recipe.own_beta(), dtype=torch.float64).mean())
        if not stage.gives_images or stage.setup.noise is None:
            return own
        if (scales := self.pilot.scales(stage)).level <= 0:
            return own
        if prior := stage.prior:
            return usual_beta(prior, scales)
        if stage.needs.explains_rays and (penalty := getattr(stage.module, "penalty", None)):
            delta = uniform_delta(penalty)
            if delta or type(penalty) is Quadratic:
                return scales.beta(delta)
        return own * (WATER / scales.level) ** 2  # An image penalty squares attenuations.


def has_open_settings(stage: Stage) -> bool:
    return stage.recipe.seeks_beta or stage.recipe.seeks_delta or seeks_model_error(stage)


def seeks_model_error(stage: Stage) -> bool:
    return stage.recipe.ready is None and getattr(stage.own_solve, "model_error", None) == AUTO


def _is_automatic_solve(stage: Stage) -> bool:
    """Return whether its weights and end are chosen. The papers' own solves stay as they are."""
    if not (stage.own_solve and stage.recipe.seeks_beta and stage.recipe.ready is None):
        return False
    reestimates = getattr(stage.module, "reestimate", False)
    return isinstance(stage.module.solver, ConjugateGradient) and not reestimates


def _lacking_odds(contrast: float) -> float:
    """Return how far the log of a contrast's odds lies below that of the aimed one."""
    return log_odds(_AIMED_CONTRAST) - log_odds(contrast)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
