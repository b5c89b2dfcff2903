"""The command's time and memory against the number of slices, and a run killed half-way."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from helpers.cases import data_file, ge_geometry, patient
from helpers.common import experiment, report, timed
from helpers.memory import in_fresh_process
from omegaconf import DictConfig

import torchct as ct
from torchct.cli.main import main as command


def run_here(arguments: list[str]) -> float:
    sys.argv[1:] = arguments
    return timed(command)[1]


def killed_and_resumed(arguments: list[str], folder: Path, slices: int) -> int:
    """Returns how many slices were done when it was killed."""
    line = [sys.executable, "-m", "torchct", *arguments, f"output={folder}"]
    state = folder / "unfinished/state.json"
    done = 0
    with subprocess.Popen(line) as process:
        while done < slices // 2 and process.poll() is None:
            time.sleep(0.01)
            done = json.loads(state.read_text())["done"] if state.exists() else done
        process.kill()
    subprocess.run(line, check=True)
    return done


@experiment("volume")
def main(config: DictConfig) -> None:
    pelvis, rows = patient(data_file(config, "colonography/pelvis.nii.gz"), config.size), []
    there_and_back = torch.cat([pelvis, pelvis.flip(0)[1:-1]])
    with tempfile.TemporaryDirectory() as name:
        for count in config.slices:
            volume, out = Path(name, f"{count}.nii"), Path(name, str(count))
            ct.io.write_image(
                volume,
                there_and_back[torch.arange(count) % len(there_and_back)],
                ge_geometry(config.size)[1],
            )
            arguments = [f"input={volume}", *config.arguments]
            taken, peak = in_fresh_process(run_here, [*arguments, f"output={out}"])
            rows.append({"slices": count, "seconds": taken, "a slice": taken / count, "MB": peak})
            if count == min(config.slices):
                rows[-1]["killed after"] = killed_and_resumed(arguments, Path(name, "again"), count)
                rows[-1]["same"] = np.array_equal(
                    *(np.load(f / "image.npy") for f in (out, Path(name, "again")))
                )
    report(config, {"Simulating and restoring a volume": rows})


if __name__ == "__main__":
    main()
