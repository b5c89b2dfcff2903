"""What `reconstruct` returns."""

import base64
import html
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchct._findings import Finding
from torchct.geometry.volumetric import AnyGrid, AnyScan
from torchct.noise.models import ExponentialNoise
from torchct.objectives.ridges import RidgePrior
from torchct.pipeline.config.sections import Write, check_switch
from torchct.pipeline.output.checkpoints import OnDisk
from torchct.pipeline.output.folder import Folder, file_names, locked
from torchct.pipeline.output.save import Outcome, check_formats, save


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A reconstruction, and how it was made. A notebook shows its report.

    Attributes:
        image: attenuation in 1/mm, (rows, columns) or (slices, rows, columns).
        sinogram: the restored line integrals, if `write={"sinogram": True}` asked for them.
        scan: the geometry as used, with the offset that was found.
        grid: the image's; for a cone, a `VolumeGrid`.
        noise: the model as used; None if the method needed none.
        method: its name.
        beta: its strength, if it has one.
        findings: what was found, mended or doubted; each has a `kind` and a `text`.
        metrics: as in metrics.json.
    """

    image: Tensor
    sinogram: Tensor | None
    scan: AnyScan
    grid: AnyGrid
    noise: ExponentialNoise | None
    method: str
    beta: float | Tensor | None
    findings: tuple[Finding, ...]
    metrics: dict[str, Any]
    _outcome: Outcome = field(kw_only=True)

    @property
    def prior(self) -> RidgePrior | None:
        """The prior that `fine_tune={"steps": ...}` made; otherwise None."""
        return self._outcome.prior

    def save(
        self, output: str | Path, *, formats: Any = None, overwrite: bool = False, **write: Any
    ) -> None:
        """Write the command's files to a folder.

        Args:
            output: the folder.
            formats: any of "nifti", "tiff", "zarr" and "dicom"; the default is `write`'s.
            overwrite: whether an earlier result there may be replaced.
            **write: `units`, `dtype` and `window`, as in `io.write_image`; the defaults likewise.
        """
        check_switch("overwrite", overwrite)
        outcome, path = self._outcome, Path(output).expanduser()
        if unknown := write.keys() - {"units", "dtype", "window"}:
            raise TypeError(f"save takes units, dtype and window, and no {min(unknown)}.")
        own = outcome.config["write"] | ({} if formats is None else {"formats": formats})
        own |= {"window": None} if write.get("units", own.get("units")) != own.get("units") else {}
        files = Write(**own | write | {"sinogram": self.sinogram is not None})
        check_formats(files, outcome.placement)
        names = file_names(files, outcome.prior is not None, outcome.choices is not None)
        folder = Folder(path, names, outcome.inputs)
        work = OnDisk(path, "", overwrite)
        with locked(path):
            work.record()
            folder.check(overwrite)
            work.clear()
            work.staging.mkdir(parents=True)
            arrays = {"image": self.image, "sinogram": self.sinogram}
            try:
                for name, values in arrays.items():
                    if values is not None:
                        np.save(work.path(name), values.detach().cpu().numpy())
                save(
                    outcome, {name: work.path(name) for name in arrays}, files, folder, work.staging
                )
            finally:
                work.clear()

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.image.shape))
        lines = [f"{shape} pixels of {self.grid.spacing:.4g} mm by {self._outcome.report.label}"]
        return "\n".join(lines + [f"  {f.kind}: {f.text}" for f in self.findings])

    def _repr_png_(self) -> bytes:
        return self._outcome.report.png()

    def _repr_html_(self) -> str:
        picture = base64.b64encode(self._repr_png_()).decode()
        items = "".join(f"<li><b>{f.kind}:</b> {html.escape(f.text)}</li>" for f in self.findings)
        return f'<img alt="The report" src="data:image/png;base64,{picture}"><ul>{items}</ul>'
