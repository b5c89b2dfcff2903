"""A short unrolled network: denoise, then pull towards the data with the proximal layer."""

import torch
from helpers.cases import HU
from helpers.common import experiment, report
from helpers.training import Patient, tissue_loss, train
from helpers.unseen import convolutions
from omegaconf import DictConfig
from torch import Tensor, nn

import torchct as ct

_MAX_WEIGHT = 300.0  # rays through air would only slow the solves


class Unrolled(nn.Module):
    def __init__(self, data: Patient, stages: int, strength: float) -> None:
        super().__init__()
        self.noise, self.fbp, self.strength = data.noise, data.fbp, strength
        self.denoisers = nn.ModuleList(convolutions(1, 1, 16, (2, 1)) for _ in range(stages))
        self.log_strengths = nn.Parameter(torch.zeros(stages))
        self.data_step = ct.ProximalLayer(data.A, strength, ct.ConjugateGradient(tol=2e-4))

    def forward(self, y: Tensor) -> Tensor:
        weights = self.noise.weights(y).clamp(max=_MAX_WEIGHT)
        x = self.fbp(ct.KLPWLS(self.noise, 100.0)(y))
        for network, log_strength in zip(self.denoisers, self.log_strengths, strict=True):
            z = x + 100 * HU * network((x[:, None] - ct.WATER) / (300 * HU))[:, 0]
            x = self.data_step(z, y, weights, self.strength * (5 * log_strength).exp())
        return x


@experiment("learn_unrolled")
def main(config: DictConfig) -> None:
    data = Patient(config)
    model = Unrolled(data, config.stages, config.strength)
    if not train(config, model, data.pairs, tissue_loss):
        return
    rows, images = [], []
    for name, penalty, factor in (
        ("quadratic", ct.Quadratic(), 1),
        ("hyperbola", ct.Hyperbola(20 * HU), 4),
    ):
        found = {
            b: ct.ImagePWLS(data.A, data.noise, factor * b, penalty)(data.y) for b in config.sweep
        }
        error, beta = min((ct.evaluation.tissue_rmse(x, data.truth), b) for b, x in found.items())
        rows.append(
            {"method": f"image PWLS, {name}, best beta {factor * beta:g}", "RMSE, HU": error}
        )
        images.append(found[beta])
    report(
        config,
        {"On the test slices": [*rows, {"method": "unrolled", "RMSE, HU": data.error(model)}]},
    )
    data.save_preview(*images, model(data.y))


if __name__ == "__main__":
    main()
