"""The ROC study of Wang et al. (2006, 3.4): a lesion of 1.5% contrast in the head phantom.

For a linear step L, the response of a channel U is U . L y = (L' U) . y. So responses are taken on
the sinogram, and no image is made.
"""

import itertools
import math
from collections.abc import Callable
from statistics import NormalDist

import torch
from helpers.common import Row, experiment, kept, report
from helpers.detection import Respond, Task, as_patches
from helpers.figures import curves, panels
from helpers.wang import gauss_seidel
from omegaconf import DictConfig
from scipy.optimize import brentq
from torch import Tensor

import torchct as ct
from torchct.evaluation import HotellingObserver, auc, binormal_roc, compare_auc

_LESION = (40.0, -55.0)  # in the brain
_PAIRS = 2  # with the same noise, which give the signal
_RESTORERS: dict[str, Callable[..., Respond]] = {"ICM-PWLS": ct.ICMPWLS, "KL-PWLS": ct.KLPWLS}


def dose_for(task: Task, target_auc: float) -> float:
    """The photons at which Hann FBP with a cutoff of 0.8 has that AUC."""
    templates = ct.FBP(task.scan, task.grid, "hann", 0.8).T(task.channels[0]).flatten(1).double()
    signal = templates @ (task.present - task.absent).flatten().double()
    covariance = templates * task.absent.exp().flatten() @ templates.T
    target = math.sqrt(2) * NormalDist().inv_cdf(target_auc)
    if task.index_of(signal, covariance / 1e12) < target:
        raise SystemExit("No dose reaches target_auc. Lower it, or internal_noise.")
    return 10 ** brentq(lambda n: task.index_of(signal, covariance / 10**n) - target, 0, 12)


class Study:
    def __init__(self, config: DictConfig) -> None:
        head = ct.phantoms.shepp_logan()
        self.config = config
        self.task = Task(head, [_LESION], config.size, 256.0, config.internal_noise)
        self.photons = dose_for(self.task, config.target_auc)
        self.noise = ct.ExponentialNoise(1 / self.photons)
        self.A = ct.Projector(self.task.scan, self.task.grid)

    def linear_arm(self, beta: float) -> Tensor:
        """L' U, for GS-PWLS with no bound and with the weights of the noise-free data."""
        y = torch.zeros(*self.task.channels.shape[:2], *self.A.scan.shape, requires_grad=True)
        weights, objective = 1 / self.noise.variance(self.task.absent), ct.PWLS(self.A, beta=beta)
        images = ct.ConjugateGradient(tol=2e-3).solve(objective, y, weights).value
        return torch.autograd.grad(images, y, self.task.channels)[0]

    def responder(self, method: str, setting: float) -> Respond:
        task, restore = self.task, _RESTORERS.get(method, torch.nn.Identity)(self.noise, setting)
        if method == "GS-PWLS":
            templates = kept(self.config, f"templates-{setting}", self.linear_arm, setting)
        else:
            window = ("hann", setting) if method == "Hann FBP" else ("ramp", 1.0)
            templates = ct.FBP(task.scan, task.grid, *window).T(task.channels)
        return lambda y: torch.tensordot(restore(y) - task.absent, templates, ((1, 2), (2, 3)))

    def tuning(self, method: str, setting: float) -> Row:
        count, respond = self.config.tuning_realisations, self.responder(method, setting)
        index = self.task.index(self.task.pairs(respond, self.noise, count, self.config.seed))
        return {"method": method, "setting": setting, "index": index.item()}

    def ratings(self, method: str, setting: float) -> list[Tensor]:
        """On fresh noise. Every method meets the same, in the scans and within the observer."""
        count, respond, both = self.config.realisations, self.responder(method, setting), []
        for lesion in True, False:
            seed = self.config.seed + 1 + lesion
            seen = self.task.responses(respond, self.noise, lesion, count, seed)[:, 0]
            internal = torch.randn(seen.shape, generator=torch.Generator().manual_seed(seed + 2))
            both.append(seen + self.task.internal_noise * internal)
        (present, absent, channels), half = as_patches(*both), count // 2
        observer = HotellingObserver(present[:half], absent[:half], channels)
        return [observer(present[half:]), observer(absent[half:])]

    def linear_arm_errors(self, beta: float) -> list[Row]:
        """Against the paper's Gauss-Seidel sweeps, with their bound and re-estimated weights."""
        task, count, seed = self.task, self.config.checks, self.config.seed
        solve = gauss_seidel(self.A, self.noise, beta)
        rows, measured = [], []
        for respond in lambda y: task.seen(solve(y)), self.responder("GS-PWLS", beta):
            absent = task.responses(respond, self.noise, False, count, seed)[:, 0]
            present = task.responses(respond, self.noise, True, _PAIRS, seed)[:, 0]
            measured.append((absent, (present - absent[:_PAIRS]).mean(0)))
        (whole, signal), (linear, linear_signal) = measured
        for n in range(len(signal)):
            row = {"channel": n, "noise, %": 100 * (whole - linear)[:, n].std() / whole[:, n].std()}
            rows.append(row | {"signal, %": 100 * (linear_signal - signal)[n] / signal.norm()})
        return rows


@experiment("roc")
def main(config: DictConfig) -> None:
    study, (figure, (axes, *tuning_axes)) = Study(config), panels(1 + len(config.settings), 3)
    rows, tried, best, rated = [], [], {}, {}
    for (method, settings), panel in zip(config.settings.items(), tuning_axes, strict=True):
        own = [kept(config, f"tuning-{method}-{s}", study.tuning, method, s) for s in settings]
        curves(panel, own, "setting", "index", xscale="log")
        tried += own
        best[method] = max(own, key=lambda row: row["index"])["setting"]
        rated[method] = kept(config, f"ratings-{method}", study.ratings, method, best[method])
        area, fitted = auc(*rated[method]), binormal_roc(*rated[method])
        row = {"method": method, "setting": best[method], "AUC": area.value}
        rows.append(row | {"from": area.low, "to": area.high, "binormal": fitted.area})
        axes.plot(fitted.false_positives, fitted.true_positives, label=method)
    axes.set(xlabel="false positive fraction", ylabel="true positive fraction")
    axes.legend()
    pairs = [
        {"methods": f"{a} - {b}"} | vars(compare_auc(rated[a], rated[b]))
        for a, b in itertools.combinations(rated, 2)
    ]
    errors = kept(config, "check", study.linear_arm_errors, best["GS-PWLS"])
    tables = {"Dose": [{"photons": study.photons}], "Tuning": tried, "ROC": rows}
    report(config, tables | {"Paired tests": pairs, "The linear arm's error": errors}, figure)


if __name__ == "__main__":
    main()
