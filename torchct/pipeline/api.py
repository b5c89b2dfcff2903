"""`reconstruct`: the whole pipeline in one call."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchct._eager import eagerly
from torchct._trees import simplified
from torchct.geometry.volumetric import AnyGrid, AnyScan
from torchct.io.results import open_image, open_sinogram
from torchct.operators.tomographic import TomographicOperator
from torchct.pipeline.config.settings import keys_of, settings_from
from torchct.pipeline.result import Result
from torchct.pipeline.run import run_in_memory, run_into_folder


@eagerly
def reconstruct(
    input: str | Path | Tensor | np.ndarray | None = None,
    scan: AnyScan | None = None,
    grid: AnyGrid | int | None = None,
    *,
    method: Any = None,
    beta: float | Tensor | str | None = None,
    device: str | torch.device | None = None,
    dtype: str | torch.dtype | None = None,
    output: str | Path | None = None,
    **settings: Any,
) -> Result:
    """Reconstruct a scan as the `torchct` command does, mending it and choosing how.

    Gradients flow from the image to a tensor `input`, to beta and to a module's parameters, with
    all that was chosen from the data held fixed.

    Args:
        input: a path that `io.read` opens; or line integrals (views, channels) or (slices, views,
            channels), as a tensor or an array; a cone's or a helix's are (rows, views, channels).
            An image, or None for a phantom, is scanned first.
        scan: its geometry, if the input has none or the wrong one.
        grid: the pixels, or their number along a side. The default spans the detector's field.
        method: a name, such as "edge_pwls"; a dictionary of its "name" and settings to change; a
            module's class, which is made for the scan; or a module, which is used as it is. The
            default is "auto", which tries several; or "kl_pwls", if `beta`, `fbp` or a restored
            sinogram is asked for.
        beta: the method's strength, or "auto". The default is the method's: "auto" for most names.
        device: where the method runs. The default is a tensor's own, or the CPU.
        dtype: float32 or float64. The default is float64 only for an array that is.
        output: a folder for the command's files. Slices then stream to it, a stopped run resumes,
            and no gradients flow. An image above 256 MB is mapped from there, on the CPU.
        **settings: the command's other keys, by group: `geometry={"channel_pitch": 0.1}`. `noise`
            may also be a noise model, and `slices` a Python slice.

    Returns:
        The `image` in 1/mm, with the `scan`, `grid`, `noise`, `method`, `beta` and `findings`.
    """
    if isinstance(input, Tensor):
        device = input.device if device is None else device
    if dtype is None and str(getattr(input, "dtype", "")).endswith("float64"):
        dtype = "float64"
    tree = {"input": input, "scan": scan, "grid": grid, "method": method, "beta": beta}
    tree |= {"device": device, "dtype": dtype, "output": output} | settings
    if "method_name" in settings:
        raise ValueError("There is no setting method_name. Did you mean method?")
    if "threads" in settings:
        raise ValueError("From Python, set the threads with torch.set_num_threads.")
    tree = {key: value if key == "input" else simplified(value) for key, value in tree.items()}
    checked = settings_from(_with_what_it_holds(method, tree), typed=keys_of(tree))
    if checked.output is None:
        outcome, arrays = run_in_memory(checked)
    else:
        outcome, folder = run_into_folder(checked), Path(checked.output).expanduser()
        arrays = {"image": open_image(folder / "image.npy", checked.device)}
        if checked.write.sinogram:
            arrays["sinogram"] = open_sinogram(folder / "sinogram.h5", checked.device)
    return Result(
        arrays["image"],
        arrays.get("sinogram"),
        outcome.scan,
        outcome.grid,
        outcome.noise,
        outcome.metrics["method"],
        outcome.beta,
        outcome.findings,
        outcome.metrics,
        _outcome=outcome,
    )


def _with_what_it_holds(method: Any, tree: dict[str, Any]) -> dict[str, Any]:
    """Add a module's own grid unless another is given, and its scan if the input has none."""
    if not isinstance(method, nn.Module):
        return tree
    held: dict[str, Any] = {}
    for part in method.modules():
        if isinstance(part, TomographicOperator):
            is_bare = not isinstance(tree["input"], str | Path) and tree.get("geometry") is None
            held |= {"grid": part.grid} | ({"scan": part.scan} if is_bare else {})
    return tree | {key: value for key, value in held.items() if tree.get(key) is None}
