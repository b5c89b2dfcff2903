"""The dose at which each method matches tuned Hann FBP's detectability, in the shoulder phantom."""

import itertools
from collections.abc import Callable

import torch
from helpers.choices import as_chosen
from helpers.common import Row, experiment, kept, report
from helpers.detection import in_the_shoulder, resamples, with_interval
from helpers.figures import curves, panels
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct

_RESAMPLES = 1000
_MOST = 4.0  # times Hann FBP's dose, beyond which extrapolation says only "more"
# The command's methods. Their setting is a multiple of the beta that the command chooses.
_AUTOMATIC = {"hyperbola": "edge_pwls", "learned prior": "learned_pwls", "the default": "auto"}


class Study:
    def __init__(self, config: DictConfig) -> None:
        self.config = config
        self.task, on_streaks = in_the_shoulder(config.size, config.internal_noise)
        self.groups = {"quiet": ~on_streaks, "on the streaks": on_streaks}

    def noise(self, fraction: float) -> ct.ExponentialNoise:
        photons, modulation = self.config.photons * fraction, self.config.modulation
        current = ct.tube_current(self.task.absent, modulation) if modulation else 1
        return ct.ExponentialNoise(1 / (photons * current))

    def choice(self, name: str, fraction: float) -> Row:
        """The method and the settings that the command takes for one scan at this dose."""
        y = self.noise(fraction).sample(self.task.absent)
        known: Row = {"noise": self.noise(fraction)} if self.config.modulation else {}
        result = ct.reconstruct(y, self.task.scan, self.task.grid, method=name, **known)
        if result.method not in _AUTOMATIC.values():
            raise SystemExit(f"The default is {result.method} here, which this study cannot run.")
        return result.metrics

    def method(self, name: str, setting: float, fraction: float) -> Callable[[Tensor], Tensor]:
        scan, grid, noise = self.task.scan, self.task.grid, self.noise(fraction)
        # The grid is coarser than the detector: linear interpolation would fold fine noise in.
        A, fbp = ct.Projector(scan, grid), ct.FBP(scan, grid, interpolation="area")
        if name in _AUTOMATIC:
            key = f"choice-{name}-{fraction}"
            chosen = kept(self.config, key, self.choice, _AUTOMATIC[name], fraction)
            return as_chosen(chosen, A, noise, setting)
        methods: dict[str, Callable[[], Callable[[Tensor], Tensor]]] = {
            "ramp FBP": lambda: fbp,
            "Hann FBP": lambda: ct.FBP(scan, grid, "hann", setting, interpolation="area"),
            "GS-PWLS": lambda: ct.ImagePWLS(A, noise, setting),
            "ICM-PWLS": lambda: torch.nn.Sequential(ct.ICMPWLS(noise, setting), fbp),
            "KL-PWLS": lambda: torch.nn.Sequential(ct.KLPWLS(noise, setting), fbp),
        }
        return methods[name]()

    def pairs(self, name: str, setting: float, fraction: float, count: int, seed: int) -> Tensor:
        def run() -> Tensor:
            task, method = self.task, self.method(name, setting, fraction)
            return task.pairs(lambda y: task.seen(method(y)), self.noise(fraction), count, seed)

        return kept(self.config, f"{name}-{setting}-{fraction}-{seed}", run)

    def tuned(self, name: str, fraction: float, group: Tensor) -> tuple[float, Tensor]:
        """The best setting on one set of scans, and its responses on another."""
        config, settings = self.config, self.config.settings[name]

        def index(setting: float) -> float:
            pairs = self.pairs(name, setting, fraction, config.tuning_realisations, config.seed)
            return self.task.index(pairs[:, :, group]).item()

        best = max(settings, key=index) if len(settings) > 1 else settings[0]
        pairs = self.pairs(name, best, fraction, config.realisations, config.seed + 1)
        return best, pairs[:, :, group]


def dose_to_match(fractions: Tensor, indices: Tensor, target: Tensor) -> Tensor:
    """By a line through the two nearest doses: 1 / index^2 is noise, and goes as 1 / dose."""
    a, b = sorted((indices - target).abs().argsort()[:2], key=lambda n: fractions[n].item())
    rise = (indices[a] ** -2 - indices[b] ** -2).clamp(min=1e-9)  # less dose cannot help
    slope = (1 / fractions[a] - 1 / fractions[b]) / rise
    return 1 / (1 / fractions[a] + slope * (target**-2 - indices[a] ** -2)).clamp(min=0.5 / _MOST)


@experiment("dose")
def main(config: DictConfig) -> None:
    study, fractions = Study(config), torch.tensor(list(config.fractions))
    rows, points, index = list[Row](), list[Row](), study.task.index
    ideal = study.task.ideal_index
    names = [name for name, settings in config.settings.items() if settings]
    draws = resamples(config.realisations, _RESAMPLES)  # the same for every method
    for (place, group), name in itertools.product(study.groups.items(), names):
        settings, pairs = zip(*(study.tuned(name, f, group) for f in config.fractions), strict=True)
        hann, doses = study.tuned("Hann FBP", 1.0, group)[1], []
        for scans in draws:
            indices = torch.stack([index(p[:, scans]) for p in pairs])
            doses.append(100 * dose_to_match(fractions, indices, index(hann[:, scans])))
        row: Row = {"lesion": place, "places": int(group.sum()), "method": name}
        found = with_interval("dose, %", torch.stack(doses))
        rows.append(row | {k: v if v < 100 * _MOST else "more" for k, v in found.items()})
        for fraction, setting, own in zip(config.fractions, settings, pairs, strict=True):
            share = 100 * index(own) / ideal(study.noise(fraction), group)
            point = {"dose": fraction, "setting": setting, "index": index(own)}
            points.append(row | point | {"of the ideal, %": share})
    for place, group in study.groups.items():
        row = {"lesion": place, "places": int(group.sum()), "method": "the ideal observer"}
        hann = index(study.tuned("Hann FBP", 1.0, group)[1])
        rows.append(row | {"dose, %": 100 * (hann / ideal(study.noise(1.0), group)) ** 2})
        points += [
            row | {"dose": f, "index": ideal(study.noise(f), group)} for f in config.fractions
        ]
    figure, all_axes = panels(2)
    for axes, place in zip(all_axes, study.groups, strict=True):
        own_points = [point for point in points if point["lesion"] == place]
        curves(axes, own_points, "dose", "index", xscale="log", title=place)
    report(config, {"At each dose": points, "The dose that matches Hann FBP": rows}, figure)


if __name__ == "__main__":
    main()
