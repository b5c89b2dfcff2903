"""PNG, JPEG and BMP pictures in shades of grey."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchct._findings import note
from torchct.io.contents import Contents, Options, Pages, reading

_PNG, _JPEG = b"\x89PNG\r\n\x1a\n", b"\xff\xd8\xff"
_GREY_WITHIN = 2  # levels by which JPEG's rounding parts the colours of a grey picture


def is_picture(start: bytes) -> bool:
    return start.startswith((_PNG, _JPEG)) or (start[:2] == b"BM" and start[6:10] == bytes(4))


def read_picture(path: Path, options: Options) -> Contents:
    return Contents(open_picture(path, options).page(0), _slices_first=False)


def open_picture(path: Path, options: Options) -> Pages:
    with _opened(path) as picture:
        options.check_size(shape := picture.size[::-1], 8)
        if getattr(picture, "n_frames", 1) > 1:
            raise ValueError("it is an animation. Save each view to a file of its own")
        if picture.format == "JPEG":
            note("found", "JPEG has smoothed the noise, so the automatic beta may be too low.")
        decode = partial(_grey, path, picture.format == "PNG")
    return Pages((1, *shape), lambda _: decode())


def _opened(path: Path) -> Any:
    """Open it without `Image.open`, whose limit on size would stand in the way of ours."""
    from PIL import BmpImagePlugin, JpegImagePlugin, PngImagePlugin

    with path.open("rb") as file:
        start = file.read(len(_PNG))
    if start == _PNG:
        return PngImagePlugin.PngImageFile(path)
    is_jpeg = start.startswith(_JPEG)
    return (JpegImagePlugin.JpegImageFile if is_jpeg else BmpImagePlugin.BmpImageFile)(path)


def _grey(path: Path, is_png: bool) -> np.ndarray:
    import imagecodecs

    with reading(path):
        if is_png:  # Pillow would cut 16 bits of colour down to 8.
            values = imagecodecs.png_decode(path.read_bytes())
        else:
            with _opened(path) as picture:
                values = np.asarray(picture if picture.mode == "L" else picture.convert("RGB"))
        if values.ndim == 2:
            return values
        colours = values[..., : 3 if values.shape[-1] > 2 else 1]
        if np.ptp(colours, axis=-1).max() > _GREY_WITHIN:
            raise ValueError("it is a colour picture. Save the values themselves")
        return np.ascontiguousarray(colours[..., colours.shape[-1] // 2])
