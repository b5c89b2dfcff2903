"""Virtual colonoscopy at a simulated low dose (Wang et al. 2008), from volume to fly-through."""

from pathlib import Path

import torch
from helpers.common import Row, experiment, kept, report, timed
from helpers.figures import panels, show
from helpers.low_dose_colon import METHODS, Scanner, Setting, load
from helpers.memory import megabytes
from helpers.walls import Wall
from omegaconf import DictConfig
from torch import Tensor
from tqdm import trange

import torchct as ct
from torchct import colonography as colon
from torchct.colonography.voxels import grown


class Study:
    def __init__(self, config: DictConfig) -> None:
        self.config, (self.volume, grid, self.spacing) = config, load(config)
        self.scanner, self.polyp = Scanner(config, grid), None
        self.lumen = lumen = colon.find_lumen(self.volume, self.spacing)
        if config.insert:
            self.polyp = colon.Polyp.on_the_floor(self.volume, lumen, self.spacing)
            dry = colon.add_polyp(self.volume, self.spacing, self.polyp)
            self.volume = colon.add_fluid(dry, self.spacing, lumen)
            self.gas = lumen.mask & (dry < 0.2 * ct.WATER)
            self.wall = Wall(dry, self.gas, self.spacing)
            self.height = self.polyp.height(dry, self.spacing)
            self.bone = (dry > 1.25 * ct.WATER) & ~torch.from_numpy(
                grown(lumen.mask.numpy(), self.spacing, 4)
            )
            self.fluid = self.gas & (self.volume > 0.5 * ct.WATER)

    def scanned(self, mas: float, method: str, setting: Setting) -> Tensor:
        """A few slices at a time, each with its own seed, so that all methods see one scan."""
        scanner, total, images = self.scanner, len(self.volume), torch.empty_like(self.volume)
        noise, fbp = scanner.noise(mas), scanner.fbp(method, setting)
        for first in trange(0, total, 16, desc=f"{method} at {mas} mAs", leave=False):
            margin = 2 * (method in METHODS[2:])
            low, last = max(0, first - margin), min(total, first + 16)
            exact = scanner.project(self.volume[low : last + margin])
            seeds = (
                torch.Generator().manual_seed(self.config.seed * total + low + n)
                for n in range(len(exact))
            )
            y = torch.stack([noise.sample(p, seed) for p, seed in zip(exact, seeds, strict=True)])
            keep = slice(first - low, last - low)
            images[first:last] = fbp(scanner.restore(method, setting, mas, y, keep))
        return images

    def examine(self, mas: float | None, method: str) -> tuple[Row, Tensor, Tensor]:
        """The measures, a cleansed slice and an endoscopic view."""
        volume, scanning, setting = self.volume, 0.0, (0.0, 0.0)
        if mas is not None:
            setting = self.scanner.tuned(method, mas, self.volume, self.lumen.mask)
            volume, scanning = timed(self.scanned, mas, method, setting)
        (cleansed, lumen, line), analysing = timed(self._analysed, volume)
        camera, name = colon.Endoscope(cleansed, self.spacing), f"{method}-{mas}" if mas else method
        row: Row = {
            "mAs": mas or "",
            "method": method,
            "beta or cutoff": setting[0],
            "next slices' weight": setting[1],
            "segments": lumen.segments,
            "centreline, mm": len(line),
        }
        eye, target = line[len(line) // 2], line[min(len(line) // 2 + 10, len(line) - 1)]
        if self.polyp is not None:
            target = torch.tensor(self.polyp.center, dtype=torch.float64)
            eye = target + torch.tensor([3.0, -9.0, 3.0])
            voxels = (line / torch.tensor(self.spacing)).round().long().unbind(1)
            row |= {
                "inside, %": 100 * self.gas[voxels].float().mean().item(),
                "Dice": 2
                * (lumen.mask & self.gas).sum().item()
                / (lumen.mask.sum() + self.gas.sum()).item(),
                "fluid gone, %": 100
                * (cleansed[self.fluid] < 0.5 * ct.WATER).float().mean().item(),
                "bright voxels changed": int((cleansed != volume)[self.bone].sum()),
                "polyp's height error, mm": self.polyp.height(cleansed, self.spacing) - self.height,
            } | self.wall.measures(cleansed)
        row |= {"scanning, s": scanning, "analysis, s": analysing}
        if mas is None or (method == "KL-PWLS" and mas == min(self.config.mas)):
            folder = Path(self.config.output)
            colon.write_mesh(folder / f"{name}.ply", cleansed, lumen, self.spacing, overwrite=True)
            frames, taken = timed(
                camera.fly_through, folder / f"{name}.gif", line, self.config.frame_every, True
            )
            row["frames a second"] = frames / taken
        z, *middle = (
            round(at.item() / step) for at, step in zip(target, self.spacing, strict=True)
        )
        around = z, *(slice(max(at - 70, 0), at + 50) for at in middle)
        return row, torch.cat([volume[around], cleansed[around]], 1), camera.view(eye, target)

    def _analysed(self, volume: Tensor) -> tuple[Tensor, colon.Lumen, Tensor]:
        cleansed = colon.cleanse(volume, self.spacing)
        lumen = colon.find_lumen(cleansed, self.spacing)
        return cleansed, lumen, colon.centreline(lumen, self.spacing)


@experiment("colonography")
def main(config: DictConfig) -> None:
    cases = [(None, "original"), *((mas, method) for mas in config.mas for method in METHODS)]
    try:
        study = Study(config)
        results = [
            kept(config, f"{method}-{mas}", study.examine, mas, method) for mas, method in cases
        ]
    except (ValueError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
    figure, axes = panels(2 * len(cases), len(cases))
    for (row, image, view), above, below in zip(results, axes, axes[len(cases) :], strict=False):
        show(above, f"{row['method']} {row['mAs']}", image, (-1000, 700))
        below.imshow(view.numpy())
        below.set_axis_off()
    report(
        config,
        {"Cleansing": [row for row, _, _ in results], "Memory": [{"peak, MB": megabytes("VmHWM")}]},
        figure,
    )


if __name__ == "__main__":
    main()
