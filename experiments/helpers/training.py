"""The training loop that the learned examples share: checkpoints, resume, and torchrun."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor, distributed, nn
from torch.utils.data import default_collate
from torchvision.utils import save_image
from tqdm import trange

import torchct as ct
from helpers.cases import data_file, ge_geometry, patient
from helpers.common import settings_id
from torchct._files import atomically

# At least 8 cm from the training slices.
_TEST_SLICES = "singles/1-011.dcm", "singles/1-051.dcm", "singles/1-091.dcm", "series/1-120.dcm"


class Patient:
    """One patient's pelvis to train on, and the lung base and upper abdomen to test on."""

    def __init__(self, config: DictConfig) -> None:
        self.A = ct.Projector(*ge_geometry(config.size))
        self.noise = ct.ExponentialNoise(1 / config.photons)
        self.fbp, self._output = ct.FBP(self.A.scan, self.A.grid), Path(config.output)
        pelvis = patient(data_file(config, "colonography/pelvis.nii.gz"), config.size)
        length, augment = config.steps * config.batch, ct.learning.augmentation()
        self.pairs = ct.learning.LowDosePairs(
            pelvis[torch.randperm(len(pelvis))], self.A, self.noise, augment, config.seed, length
        )
        others = [
            patient(data_file(config, f"colonography/{name}"), config.size) for name in _TEST_SLICES
        ]
        test = ct.learning.LowDosePairs(others, self.A, self.noise, seed=config.seed + 1)
        self.y, self.truth = default_collate([test[n] for n in range(len(test))])

    @torch.no_grad()
    def error(self, reconstruct: Callable[[Tensor], Tensor]) -> float:
        return ct.evaluation.tissue_rmse(reconstruct(self.y), self.truth)

    def save_preview(self, *images: Tensor) -> None:
        save_image(ct.learning.preview(self.truth, *images), self._output / "figure.png")


def tissue_loss(images: Tensor, truth: Tensor) -> Tensor:
    """The mean over the batch of the squared error above -500 HU, in (100 HU)^2."""
    return (
        ct.evaluation.rmse(images, truth, truth > ct.WATER / 2).square().mean()
        / (ct.WATER / 10) ** 2
    )


def squared_error(images: Tensor, target: Tensor) -> Tensor:
    """The same over all pixels."""
    return (images - target).square().mean() / (ct.WATER / 10) ** 2


def train(
    config: DictConfig,
    model: nn.Module,
    pairs: Sequence[tuple[Tensor, Tensor]] | ct.learning.LowDosePairs,
    loss: Callable[[Tensor, Tensor], Tensor],
) -> bool:
    """Step n takes the nth `config.batch` of pairs, shared among the processes.

    Returns whether this process is the one that reports.
    """
    rank, processes = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    if config.batch % processes:
        raise SystemExit(f"batch={config.batch} cannot be shared among {processes} processes.")
    optimiser = torch.optim.Adam(model.parameters(), config.learning_rate, betas=(0.8, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, config.steps)
    parts: dict[str, Any] = {"model": model, "optimiser": optimiser, "schedule": schedule}
    checkpoint = Path(config.output) / f"checkpoint-{settings_id(config)}.pt"
    if checkpoint.exists():
        for name, state in torch.load(checkpoint, weights_only=True).items():
            parts[name].load_state_dict(state)
    if processes > 1:
        distributed.init_process_group("gloo")
        model = nn.parallel.DistributedDataParallel(model)

    for step in trange(schedule.last_epoch, config.steps, disable=rank > 0, leave=False):
        indices = range(step * config.batch + rank, (step + 1) * config.batch, processes)
        y, truth = default_collate([pairs[n % len(pairs)] for n in indices])
        optimiser.zero_grad()
        loss(model(y), truth).backward()
        optimiser.step()
        schedule.step()
        if rank == 0 and (step % 10 == 9 or step + 1 == config.steps):
            with atomically(checkpoint) as path:
                torch.save({name: part.state_dict() for name, part in parts.items()}, path)
    if processes > 1:
        distributed.destroy_process_group()
    return rank == 0
