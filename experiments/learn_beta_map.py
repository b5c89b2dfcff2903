"""A small network predicts KL-PWLS's beta for every ray, trained through the solve and FBP."""

from functools import partial

import torch
from helpers.common import experiment, report
from helpers.training import Patient, tissue_loss, train
from omegaconf import DictConfig
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate

import torchct as ct


class BetaMap(nn.Module):
    def __init__(
        self, noise: ct.ExponentialNoise, fbp: ct.FBP, beta: float, width: int = 12
    ) -> None:
        super().__init__()
        self.noise, self.fbp, self.beta = noise, fbp, beta
        last = nn.Conv2d(width, 1, 3, padding=1)
        nn.init.zeros_(last.weight)  # so that it starts as the plain method
        layers = (
            nn.Conv2d(3, width, 5, padding=2),
            nn.GELU(),
            nn.Conv2d(width, width, 3, padding=2, dilation=2),
            nn.GELU(),
        )
        self.network = nn.Sequential(*layers, last)

    def forward(self, y: Tensor) -> Tensor:
        # The attenuation, and how sharply the lightly restored data bend across the channels.
        smooth = avg_pool2d(
            ct.KLPWLS(self.noise, self.beta / 3)(y)[:, None], (4, 1), ceil_mode=True
        )
        slope = torch.gradient(smooth, dim=-1)[0]
        bend = torch.gradient(slope, dim=-1)[0]
        features = torch.cat(
            [smooth / 3 - 1, (20 * slope.abs()).log1p(), (100 * bend.abs()).log1p()], 1
        )
        logs = interpolate(self.network(features), y.shape[-2:], mode="bilinear")[:, 0]
        return self.fbp(ct.KLPWLS(self.noise, self.beta * (6 * (logs / 6).tanh()).exp())(y))


@experiment("learn_beta_map")
def main(config: DictConfig) -> None:
    data = Patient(config)
    model = BetaMap(data.noise, data.fbp, config.start)
    if not train(config, model, data.pairs, tissue_loss):
        return

    def classical(beta: float, y: Tensor) -> Tensor:
        return data.fbp(ct.KLPWLS(data.noise, beta)(y))

    error, beta = min((data.error(partial(classical, beta)), beta) for beta in config.sweep)
    rows = [
        {"method": f"KL-PWLS, best beta {beta}", "RMSE, HU": error},
        {"method": "learned map", "RMSE, HU": data.error(model)},
    ]
    report(config, {"On the test slices": rows})
    data.save_preview(classical(beta, data.y), model(data.y))


if __name__ == "__main__":
    main()
