"""The ROC study of Wang et al. (2006, 3.4): a 3 mm lesion of 1.5% contrast in the head phantom."""

import itertools
from statistics import NormalDist

import torch
from helpers.common import Row, experiment, kept, report
from helpers.detection import Respond, Task, as_patches
from helpers.figures import panels
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct
from torchct.evaluation import HotellingObserver, auc, binormal_roc, compare_auc

_LESION = (40.0, -55.0)  # in the brain


def dose_for(task: Task, target_auc: float) -> float:
    """A linear method's index grows as the root of the dose."""
    noise = ct.ExponentialNoise(1.0)
    templates = task.templates("Hann FBP", 0.8, noise)[0].flatten(1).double()
    signal = templates @ (task.present - task.absent).flatten().double()
    covariance = templates * noise.variance(task.absent).flatten() @ templates.T
    return (
        2
        * NormalDist().inv_cdf(target_auc) ** 2
        / (signal @ torch.linalg.solve(covariance, signal)).item()
    )


def ratings(
    config: DictConfig, task: Task, noise: ct.ExponentialNoise, method: str
) -> tuple[float, list[Tensor]]:
    def responder(setting: float) -> Respond:
        templates = kept(
            config, f"templates-{method}-{setting}", task.templates, method, setting, noise
        )
        return task.responder(method, setting, noise, templates)

    def tuning_index(setting: float) -> float:
        return task.index(responder(setting), noise, config.tuning_realisations, config.seed).item()

    best = max(
        config.settings[method], key=lambda s: kept(config, f"tuning-{method}-{s}", tuning_index, s)
    )
    count, half = config.realisations, config.realisations // 2
    both = [
        task.responses(responder(best), noise, lesion, count, config.seed + 1 + lesion)[:, 0]
        for lesion in (True, False)
    ]
    present, absent, channels = as_patches(*both)
    observer = HotellingObserver(present[:half], absent[:half], channels)
    return best, [observer(present[half:]), observer(absent[half:])]


def linear_arm_error(
    config: DictConfig, task: Task, noise: ct.ExponentialNoise, beta: float
) -> Row:
    """Its responses against those of whole solves, with weights from the noisy data."""
    y = noise.sample(task.absent.expand(config.checks, -1, -1))
    images = ct.ImagePWLS(ct.Projector(task.scan, task.grid), noise, beta)(y)
    templates = kept(config, f"templates-GS-PWLS-{beta}", task.templates, "GS-PWLS", beta, noise)
    linear = task.responder("GS-PWLS", beta, noise, templates)(y)[:, 0]
    error = (images.flatten(1) @ task.channels[0].flatten(1).T - linear).std(0) / linear.std(0)
    return {"solves": config.checks, "worst channel's error, % of its noise": 100 * error.max()}


@experiment("roc")
def main(config: DictConfig) -> None:
    task = Task(ct.phantoms.shepp_logan(), [_LESION], config.size, 256.0)
    photons = dose_for(task, config.target_auc)
    noise, (figure, (axes,)), rows = ct.ExponentialNoise(1 / photons), panels(1), []
    results = {
        m: kept(config, f"ratings-{m}", ratings, config, task, noise, m) for m in config.settings
    }
    for method, (setting, rated) in results.items():
        area, fitted = auc(*rated), binormal_roc(*rated)
        rows.append(
            {
                "method": method,
                "setting": setting,
                "AUC": area.value,
                "from": area.low,
                "to": area.high,
                "binormal": fitted.area,
            }
        )
        axes.plot(fitted.false_positives, fitted.true_positives, label=method)
    axes.set(xlabel="false positive fraction", ylabel="true positive fraction")
    axes.legend()
    pairs = [
        {"methods": f"{a} - {b}"} | vars(compare_auc(results[a][1], results[b][1]))
        for a, b in itertools.combinations(results, 2)
    ]
    check = kept(config, "check", linear_arm_error, config, task, noise, results["GS-PWLS"][0])
    report(
        config,
        {f"At {photons:.3g} photons": rows, "Paired tests": pairs, "The linear arm": [check]},
        figure,
    )


if __name__ == "__main__":
    main()
