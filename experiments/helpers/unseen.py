"""One patient to train on, 24 others to test on, and the solves that a network must beat."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import torch
from omegaconf import DictConfig
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d
from torch.utils.data import default_collate

import torchct as ct
from helpers.cases import HU, data_file, ge_geometry, patient
from helpers.common import report
from helpers.figures import pictures
from torchct.pipeline.prepare.resampling import resampled

_SLICES_TO_TUNE_ON = 4


class Unseen(Sequence[tuple[Tensor, Tensor]]):
    """The training pairs. All scans are simulated by strips on a grid twice as fine."""

    def __init__(self, config: DictConfig) -> None:
        scan, grid = ge_geometry(config.size)
        self.A, self._noise = ct.Projector(scan, grid), ct.ExponentialNoise(1 / config.photons)
        fine, self._config = ct.Grid((side := 2 * config.size,) * 2, grid.spacing / 2), config
        scanned = partial(
            ct.learning.LowDosePairs, projector=ct.Projector(scan, fine, "strip"), noise=self._noise
        )
        pelvis = patient(data_file(config, "colonography/pelvis.nii.gz"), side)
        augment, length = ct.learning.augmentation(), config.steps * config.batch
        pelvis = pelvis[torch.randperm(len(pelvis))]
        self._training = scanned(pelvis, transform=augment, seed=config.seed, length=length)
        others = sorted(data_file(config, "patients").glob("*.dcm"))[: config.patients]
        self._test = scanned([_at_its_size(path, fine) for path in others], seed=config.seed + 1)

    def __len__(self) -> int:
        return len(self._training)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        return _on_the_grid(*self._training[index])

    @torch.no_grad()
    def report(self, name: str, network: Callable[[Tensor], Tensor]) -> None:
        """Compare it with solves whose settings are the best on the training patient."""
        deltas = self._config.deltas_hu
        methods: dict[str, Callable[[Tensor], Tensor]] = {
            "Hann FBP": ct.FBP(self.A.scan, self.A.grid, "hann"),
            "total variation": self._tuned([(ct.TotalVariation(d * HU), 40 / d) for d in deltas]),
            "the shipped prior": self._tuned([(ct.RidgePrior.pretrained(), 0.25)]),
            name: network,
        }
        y, truth = _on_the_grid(*default_collate([self._test[n] for n in range(len(self._test))]))
        images = {method: reconstruct(y) for method, reconstruct in methods.items()}
        errors = {
            method: torch.tensor([*map(ct.evaluation.tissue_rmse, x, truth)])
            for method, x in images.items()
        }
        rows = [
            {"method": method, "RMSE, HU": errors[method].mean()}
            | {"SSIM": ct.evaluation.ssim(x, truth).mean()}
            | {
                "patients where it beats TV": int(
                    (errors[method] < errors["total variation"]).sum()
                )
            }
            for method, x in images.items()
        ]
        shown = {"the slice": truth[0]} | {method: x[0] for method, x in images.items()}
        report(self._config, {"On unseen patients": rows}, pictures(shown, columns=5))

    def _tuned(self, penalties: list[tuple[nn.Module, float]]) -> ct.ImagePWLS:
        """Each penalty comes with its factor on the sweep of beta."""
        y, truth = default_collate([self[n] for n in range(_SLICES_TO_TUNE_ON)])
        tried = [
            ct.ImagePWLS(self.A, self._noise, factor * beta, penalty, model_error="auto")
            for penalty, factor in penalties
            for beta in self._config.sweep
        ]
        best = min(tried, key=lambda method: ct.evaluation.tissue_rmse(method(y), truth))
        print(f"{best.penalty}: beta {best.beta:g}, delta {best.penalty.delta}")
        return best


def convolutions(
    inputs: int, outputs: int, width: int, dilations: Sequence[int] = (2,)
) -> nn.Module:
    """A small network whose result starts at 0."""
    layers: list[nn.Module] = [nn.Conv2d(inputs, width, 3, padding=1), nn.ReLU()]
    for step in dilations:
        layers += [nn.Conv2d(width, width, 3, padding=step, dilation=step), nn.ReLU()]
    last = nn.Conv2d(width, outputs, 3, padding=1)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)  # type: ignore[arg-type]
    return nn.Sequential(*layers, last)


def _at_its_size(path: Path, grid: ct.Grid) -> Tensor:
    contents = ct.io.read(path)
    image, plane = (
        ct.from_hounsfield(contents.values()).relu(),
        ct.VolumeGrid((1, *grid.shape), grid.spacing),
    )
    assert contents.grid is not None
    return resampled(lambda _: image.view(1, *image.shape[-2:]), contents.grid, plane, range(1))[0]


def _on_the_grid(y: Tensor, fine: Tensor) -> tuple[Tensor, Tensor]:
    return y, avg_pool2d(fine[None], 2)[0]
