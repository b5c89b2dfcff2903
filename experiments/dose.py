"""The dose at which each method matches FBP's detectability, in the shoulder phantom."""

import math

import torch
from helpers.common import experiment, kept, report
from helpers.detection import Task
from helpers.figures import panels
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct

_PLACES = {"quiet": (0.0, 66.0), "on the streaks": (106.0, -6.0)}


def index(config: DictConfig, task: Task, method: str, setting: float, fraction: float) -> Tensor:
    noise = ct.ExponentialNoise(1 / (config.photons * fraction))
    respond = task.responder(method, setting, noise, task.templates(method, setting, noise))
    return task.index(respond, noise, config.realisations, config.seed)


@experiment("dose")
def main(config: DictConfig) -> None:
    task = Task(ct.phantoms.shoulder(), list(_PLACES.values()), config.size, 440.0)

    def indices(method: str, fraction: float) -> Tensor:
        tried = [
            kept(config, f"{method}-{s}-{fraction}", index, config, task, method, s, fraction)
            for s in config.settings[method]
        ]
        return torch.stack(tried)

    def tuned(method: str, fraction: float) -> Tensor:
        return indices(method, fraction).amax(0)

    rows, (high, low) = [], config.fractions
    for method in config.settings:
        # The index goes as a power of the dose: exactly its root, for a linear method.
        own, power = tuned(method, high), torch.full((len(_PLACES),), 0.5)
        if method in ("ICM-PWLS", "KL-PWLS"):
            power = (own / tuned(method, low)).log() / math.log(high / low)
        needed = {
            f"dose to match {k}, %": 100 * high * (tuned(k, high) / own) ** (1 / power)
            for k in ("ramp FBP", "Hann FBP")
        }
        for n, place in enumerate(_PLACES):
            setting = config.settings[method][int(indices(method, high)[:, n].argmax())]
            rows.append(
                {"lesion": place, "method": method, "setting": setting, "index": own[n]}
                | {k: v[n] for k, v in needed.items()}
            )
    rows.sort(key=lambda row: row["lesion"], reverse=True)
    figure, all_axes = panels(2)
    for axes, place in zip(all_axes, _PLACES, strict=True):
        doses = {
            row["method"]: float(row["dose to match ramp FBP, %"])
            for row in rows
            if row["lesion"] == place
        }
        axes.barh(list(doses), list(doses.values()))
        axes.set(title=place, xlabel="dose to match ramp FBP, %")
    report(config, {"Dose for equal detectability": rows}, figure)


if __name__ == "__main__":
    main()
