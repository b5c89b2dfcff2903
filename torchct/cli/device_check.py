"""`torchct --check-device`: every path on a device, against the CPU in float64."""

import copy
import platform
import time
import warnings
from importlib import metadata

import torch
from torch import Tensor, nn

from torchct._version import __version__
from torchct.cli.device_paths import paths
from torchct.pipeline.config.settings import check_device
from torchct.solvers.iterative import ConjugateGradient

_MOST_ERROR, _MOST_GRADIENT_ERROR = 2e-3, 3e-2  # relative; a solve stops well short of rounding
_TITLES = "path", "error", "gradient's error", "ms", "CPU's ms", "verdict"


def check(device: str, size: int) -> bool:
    """Print a table in Markdown, and return whether every path is right."""
    check_device(device)
    if size < 32 or size % 2:
        raise ValueError(f"--size must be an even number of pixels from 32 up, not {size}.")
    print(f"{_about(torch.device(device))}\n")
    print(f"Float32 on {device} against float64 on the CPU, at {size} pixels. Times are for the")
    print("result and its gradient, on a second call.\n")
    print(_row(*_TITLES), _row(*["---"] * len(_TITLES)), sep="\n")
    failures = 0
    for name, make, x in paths(size, ConjugateGradient()):
        cells, is_right = _tried(make(), x, device)
        failures += not is_right
        print(_row(name, *cells), flush=True)
    print(f"\n{failures} paths failed." if failures else "\nEvery path is right.")
    return not failures


def _tried(module: nn.Module, x: Tensor, device: str) -> tuple[list[str], bool]:
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        try:
            *expected, _ = _run(module, x, "cpu", torch.float64, calls=1)
            *found, seconds = _run(module, x, device, torch.float32)
            own = seconds if device == "cpu" else _run(module, x, "cpu", torch.float32)[-1]
        except Exception as error:  # Each back end fails in its own way.
            return [""] * 4 + [f"FAILED: {type(error).__name__}: {_first_line(error)}"], False
    errors = [float((a - b).norm() / b.norm()) for a, b in zip(found, expected, strict=True)]
    is_right = errors[0] <= _MOST_ERROR and errors[1] <= _MOST_GRADIENT_ERROR
    notes = [_first_line(w.message) for w in said if issubclass(w.category, UserWarning)]
    verdict = "; ".join(["right" if is_right else "WRONG", *notes[:1]])
    figures = [f"{e:.0e}" for e in errors] + [f"{1000 * t:.1f}" for t in (seconds, own)]
    return [*figures, verdict], is_right


def _run(
    module: nn.Module, x: Tensor, device: str, dtype: torch.dtype, calls: int = 2
) -> tuple[Tensor, Tensor, float]:
    module, x = copy.deepcopy(module).to(device, dtype), x.to(device, dtype, copy=True)
    for _ in range(calls):
        start, result = time.perf_counter(), module(x.requires_grad_())
        (gradient,) = torch.autograd.grad(result.square().sum(), x)
        result, gradient = result.detach().cpu(), gradient.cpu()  # which waits for the device
        seconds = time.perf_counter() - start
    return result.double(), gradient.double(), seconds


def _about(device: torch.device) -> str:
    parts = [f"torchct {__version__}", f"torch {torch.__version__}"]
    parts += [f"{found.name} {found.version}" for found in metadata.distributions(name="triton")]
    parts += [f"Python {platform.python_version()}", platform.platform()]
    parts += [f"{torch.get_num_threads()} threads"]
    if device.type == "cuda":
        parts += [torch.cuda.get_device_name(device), f"CUDA {torch.version.cuda}"]
    return ", ".join(dict.fromkeys(parts))


def _first_line(message: object) -> str:
    return [*str(message).strip().splitlines(), ""][0][:160].replace("|", "/")


def _row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"
