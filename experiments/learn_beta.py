"""Learn KL-PWLS's beta by gradient descent, for RMSE or for detectability."""

import math
from collections.abc import Callable

import torch
from helpers.common import experiment, report
from helpers.detection import in_the_shoulder
from helpers.figures import panels
from helpers.training import Patient, tissue_loss, train
from omegaconf import DictConfig
from torch import Tensor, nn

import torchct as ct

Score = Callable[[float], float]


class LearnedBeta(nn.Module):
    def __init__(
        self, beta: float, noise: ct.ExponentialNoise, then: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__()
        self.log_beta = nn.Parameter(torch.tensor(math.log(beta)))
        self.noise = noise
        self.then = then

    def forward(self, y: Tensor) -> Tensor:
        return self.then(ct.KLPWLS(self.noise, self.log_beta.exp())(y))


def for_rmse(config: DictConfig) -> tuple[LearnedBeta, bool, Score]:
    data = Patient(config)
    model = LearnedBeta(config.start, data.noise, data.fbp)
    reports = train(config, model, data.pairs, tissue_loss)
    unseen = ct.learning.LowDosePairs(data.pairs.sources, data.A, data.noise, seed=config.seed + 2)
    data.y, data.truth = torch.utils.data.default_collate([unseen[n] for n in range(8)])
    return model, reports, lambda beta: data.error(LearnedBeta(beta, data.noise, data.fbp))


def for_detectability(config: DictConfig) -> tuple[LearnedBeta, bool, Score]:
    task, on_streaks = in_the_shoulder(config.size, config.internal_noise)
    noise = ct.ExponentialNoise(1 / (40 * config.photons))
    templates = ct.FBP(task.scan, task.grid, interpolation="area").T(task.channels[on_streaks])

    def item(seed: int, count: int) -> tuple[Tensor, Tensor]:
        """The same noise with and without the lesion."""
        absent = noise.sample(
            task.absent.expand(count, -1, -1), torch.Generator().manual_seed(seed)
        )
        return torch.stack([absent + (task.present - task.absent), absent]), torch.zeros(())

    def loss(responses: Tensor, _: Tensor) -> Tensor:
        return -torch.stack([task.index(pairs) for pairs in responses]).log().mean()

    def respond(y: Tensor) -> Tensor:
        return torch.tensordot(y - task.absent, templates, ((-2, -1), (2, 3)))

    model = LearnedBeta(config.start, noise, respond)
    reports = train(config, model, [item(n, config.realisations) for n in range(1, 17)], loss)
    y, nothing = item(0, 8 * config.realisations)
    return (
        model,
        reports,
        lambda beta: math.exp(-loss(LearnedBeta(beta, noise, respond)(y[None]), nothing).item()),
    )


@experiment("learn_beta")
def main(config: DictConfig) -> None:
    model, reports, score = {"rmse": for_rmse, "detectability": for_detectability}[config.goal](
        config
    )
    if not reports:
        return
    with torch.no_grad():
        learned, sweep = model.log_beta.exp().item(), {beta: score(beta) for beta in config.sweep}
        best = (min if config.goal == "rmse" else max)(sweep, key=sweep.__getitem__)
        row = {
            "learned beta": learned,
            "its score": score(learned),
            "best of the sweep": best,
            "that score": sweep[best],
        }
    figure, (axes,) = panels(1)
    axes.semilogx(
        list(sweep), list(sweep.values()), "o-", learned, row["its score"], "*", markersize=9
    )
    axes.set(xlabel="beta", ylabel=config.goal)
    report(
        config,
        {config.goal: [row | {"difference, %": 100 * (row["its score"] / sweep[best] - 1)}]},
        figure,
    )


if __name__ == "__main__":
    main()
