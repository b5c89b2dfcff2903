"""A learned primal-dual network, after Adler and Oktem (2018), trained with the truth."""

import torch
from helpers.common import experiment
from helpers.training import squared_error, train
from helpers.unseen import Unseen, convolutions
from omegaconf import DictConfig
from torch import Tensor, nn

import torchct as ct

_MEMORY = 3  # images, and sinograms, that pass from one stage to the next


class PrimalDual(nn.Module):
    """It steps back by FBP, where the paper takes A', since that learns in far fewer steps."""

    def __init__(self, A: ct.Projector, stages: int) -> None:
        super().__init__()
        self.A, self.fbp = A, ct.FBP(A.scan, A.grid)
        self.duals = nn.ModuleList(convolutions(_MEMORY + 2, _MEMORY, 8) for _ in range(stages))
        self.primals = nn.ModuleList(convolutions(_MEMORY + 1, _MEMORY, 16) for _ in range(stages))

    def forward(self, y: Tensor) -> Tensor:
        y = y[:, None]
        primal = (self.fbp(y) / ct.WATER - 1).repeat(1, _MEMORY, 1, 1)
        dual = torch.zeros_like(y).repeat(1, _MEMORY, 1, 1)
        for on_rays, on_pixels in zip(self.duals, self.primals, strict=True):
            misfit = 5 * (y - self.A((primal[:, :1] + 1) * ct.WATER))
            dual = dual + on_rays(torch.cat([dual, misfit, y / 5], 1))
            pull = self.fbp(dual[:, :1] + misfit) / ct.WATER
            primal = primal + on_pixels(torch.cat([5 * primal, pull], 1)) / 5
        return (primal[:, 0] + 1) * ct.WATER


@experiment("learn_primal_dual")
def main(config: DictConfig) -> None:
    data = Unseen(config)
    model = PrimalDual(data.A, config.stages)
    if train(config, model, data, squared_error):
        data.report("learned primal-dual", model)


if __name__ == "__main__":
    main()
