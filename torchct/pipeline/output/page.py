"""report.html: one file that needs no network."""

import base64
import io
from collections.abc import Iterable, Mapping
from importlib.resources import files
from typing import Any

import numpy as np
import torch

from torchct._findings import Finding
from torchct.pipeline.output.previews import Pictures, shrunk
from torchct.pipeline.output.report import Report, first_window, shifts_png
from torchct.units import to_hounsfield

_KINDS = "doubted", "mended", "found"
_LEVELS = 0xFFFF
_SIDE = 640  # pixels
_MASK_COLOUR = 255, 40, 40
_SPOKEN = {"beta": "beta", "cutoff": "cutoff of the Hann filter"}


def page(report: Report, findings: Iterable[Finding], metrics: Mapping[str, Any]) -> bytes:
    from jinja2 import Environment, StrictUndefined

    source = (files("torchct.pipeline.output") / "page.html").read_text(encoding="utf-8")
    template = Environment(autoescape=True, undefined=StrictUndefined).from_string(source)
    searches = _searches(metrics)
    text = template.render(
        report=report,
        metrics=metrics,
        findings=sorted(findings, key=lambda finding: _KINDS.index(finding.kind)),
        viewer=_viewer(report),
        sinogram=_text(_sinogram(report.pictures)),
        mending=_mending(report.pictures),
        planes=_text(planes) if (planes := report.planes_png()) else None,
        shifts=_text(shifts_png(metrics["alignment"])) if "alignment" in metrics else None,
        curve=_text(_curve(searches, metrics["method"])) if searches else None,
    )
    return text.encode(errors="replace")  # A file's name need not be Unicode.


def _viewer(report: Report) -> dict[str, Any]:
    """Return the previews in 16 bits, so that the page can window them."""
    previews, water = report.pictures.previews, report.water
    images = torch.stack(list(previews.values())).nan_to_num()
    values = (images if water is None else to_hounsfield(images, water)).numpy()
    least, most = float(values.min()), float(values.max())
    step = (most - least) / _LEVELS or 1.0
    start = list(previews).index(report.pictures.middle)
    return {
        "slices": list(previews),
        "start": start,
        "rows": values.shape[-2],
        "columns": values.shape[-1],
        "least": least,
        "step": step,
        "window": first_window(values[start, 1], in_hounsfield=water is not None),
        "unit": "1/mm" if water is None else "HU",
        "pairs": [
            _text(((pair - least) / step).round().astype("<u2").tobytes()) for pair in values
        ],
    }


def _sinogram(pictures: Pictures) -> bytes:
    y = pictures.sinogram.numpy()
    colours = np.repeat(_grey(y, first_window(y, in_hounsfield=False))[..., None], 3, -1)
    colours[pictures.masked.numpy()] = _MASK_COLOUR
    return _png(colours)


def _mending(pictures: Pictures) -> dict[str, dict[str, str]]:
    """Return the data and their FBP before and after the corrections, and what those took out."""
    if pictures.uncorrected is None:
        return {}
    rows, mended = {}, (pictures.sinogram, pictures.baseline)
    for name, *pair in zip(("Data", "Ramp FBP"), pictures.uncorrected, mended, strict=True):
        before, after = (shrunk(values.nan_to_num(), _SIDE).numpy() for values in pair)
        window, removed = first_window(after, in_hounsfield=False), before - after
        reach = float(np.percentile(np.abs(removed), 99.5) or np.abs(removed).max() or 1)
        shown = {
            "without corrections": _grey(before, window),
            "with them": _grey(after, window),
            f"what they took out, from {-reach:.2g} to {reach:.2g}": _grey(
                removed, (-reach, reach)
            ),
        }
        rows[name] = {caption: _text(_png(grey)) for caption, grey in shown.items()}
    return rows


def _grey(values: np.ndarray, window: tuple[float, float]) -> np.ndarray:
    low, high = window
    return (255 * ((values - low) / (high - low)).clip(0, 1)).astype(np.uint8)


def _png(pixels: np.ndarray) -> bytes:
    from PIL import Image

    Image.fromarray(pixels).save(file := io.BytesIO(), format="png", compress_level=1)
    return file.getvalue()


def _searches(metrics: Mapping[str, Any]) -> dict[str, tuple[str, float, list[dict[str, float]]]]:
    """Return for each method the setting that was searched, its chosen value, and the trials."""
    own = {"method": metrics["method"], "settings": metrics, "search": metrics["beta_search"]}
    return {
        record["method"]: (name, record["settings"][name], record["search"])
        for record in metrics.get("candidates", [own])
        for name in _SPOKEN
        if record["search"] and name in record["search"][0]
    }


def _curve(searches: Mapping[str, tuple[str, float, list[dict[str, float]]]], chosen: str) -> bytes:
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullLocator

    least = min(trial["risk"] for *_, trials in searches.values() for trial in trials) or 1.0
    width = 0.9 + 3.2 * len(searches)
    figure = Figure((width, 3.2), dpi=100)
    box = {"left": 0.8 / width, "right": 1 - 0.3 / width, "bottom": 0.16, "top": 0.9}
    panels = figure.subplots(1, len(searches), sharey=True, squeeze=False, gridspec_kw=box)[0]
    for axes, (method, (name, value, trials)) in zip(panels, searches.items(), strict=True):
        places, colour = [trial[name] for trial in trials], "C0" if method == chosen else "grey"
        axes.semilogx(places, [100 * (t["risk"] / least - 1) for t in trials], "o-", color=colour)
        axes.axvline(value, color=colour, linestyle=":")
        ticks = places[:: -(-len(places) // 4)]
        axes.set_xticks(ticks, [f"{place:.2g}" for place in ticks])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set_title(method, parse_math=False)
        axes.set_xlabel(_SPOKEN[name])
    panels[0].set_ylabel("error above the least, %")
    figure.savefig(file := io.BytesIO(), format="png")
    return file.getvalue()


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()
