"""The steps of a run, in order."""

import math
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchct._findings import Finding, gathering, note
from torchct._version import __version__
from torchct.geometry.cone import with_rows
from torchct.geometry.grid import with_slices
from torchct.geometry.values import detached, plain
from torchct.geometry.volumetric import AnyGrid, AnyScan
from torchct.io.placement import Placement, moved, separation, with_thickness
from torchct.pipeline.choose import can_hold_out, choose, risk_of
from torchct.pipeline.cone import BySlab
from torchct.pipeline.correct import correct
from torchct.pipeline.fine_tune import check_tunable, fine_tuned, tuned_prior
from torchct.pipeline.fingerprint import fingerprint
from torchct.pipeline.folder import LOCK, Folder, file_names, locked
from torchct.pipeline.forecast import announce
from torchct.pipeline.gallery import Gallery
from torchct.pipeline.helical import ByWedge, rebinned
from torchct.pipeline.identify import Subject, identify
from torchct.pipeline.limits import check_disk, check_memory
from torchct.pipeline.plan import Choice, Plan, plan_for
from torchct.pipeline.progress import InMemory, OnDisk
from torchct.pipeline.read import named_files, read
from torchct.pipeline.reconstruct import SliceBySlice, Tally, chunks, slice_range
from torchct.pipeline.report import Report
from torchct.pipeline.save import Outcome, check_formats, save, with_absolute_paths
from torchct.pipeline.settings import Settings, as_tree
from torchct.pipeline.simulate import simulate
from torchct.pipeline.unused import name_unused

_METRICS_VERSION = 1


def run_in_memory(settings: Settings) -> tuple[Outcome, dict[str, Tensor]]:
    with gathering() as findings:
        job, kept = _prepared(settings, ranked=False), InMemory()
        cure = "Give output= a folder to stream it to, or take fewer slices="
        limit = settings.read.max_gigabytes
        check_memory("The result", (len(job.wanted), job.slice_size), job.item_size, limit, cure)
        return _carried_out(job, kept, findings), kept.arrays


@torch.no_grad()
def run_into_folder(settings: Settings, ranked: bool = False) -> Outcome:
    """A run that is `ranked` against others estimates its error, where it has no truth."""
    path = Path(str(settings.output)).expanduser()
    names = file_names(settings.write, settings.fine_tune.steps > 0)
    folder = Folder(path, names, named_files(settings))
    work = OnDisk(path, fingerprint(settings), settings.overwrite)
    _refuse_early(folder, work)
    with gathering() as findings:
        job = _prepared(settings, ranked)
        with locked(path):
            work.resume()
            folder.check(work.may_overwrite)
            if work.done:
                note("found", f"The run resumed after {work.done} slices that were already done.")
            elif work.state:
                note("found", "The run resumed with the method and settings that it had chosen.")
            check_disk(path, (len(job.wanted) - work.done) * job.slice_size * job.item_size)
            outcome = _carried_out(job, work, findings)
            arrays = {name: work.path(name) for name in ("image", "sinogram")}
            save(outcome, arrays, settings.write, folder, work.staging)
            work.clear()
    return outcome


@dataclass(frozen=True)
class _Job:
    settings: Settings
    subject: Subject
    route: SliceBySlice | ByWedge | BySlab
    wanted: range
    ranked: bool
    began: float

    @property
    def slice_size(self) -> int:
        scene, has_sinogram = self.route.plan.scene, self.settings.write.sinogram
        return math.prod(scene.grid.shape) + has_sinogram * math.prod(scene.scan.shape)

    @property
    def item_size(self) -> int:
        return self.settings.torch_dtype.itemsize


def _refuse_early(folder: Folder, work: OnDisk) -> None:
    """Before any work is done, and without making the folder: bad input leaves nothing behind."""
    if folder.path.is_file() or (folder.path / LOCK).exists():
        with locked(folder.path):
            pass
    folder.check(work.may_overwrite or bool((work.record() or {}).get("overwrite")))


def _prepared(settings: Settings, ranked: bool) -> _Job:
    began, source = time.perf_counter(), read(settings)
    subject = identify(source, settings)
    acquisition = (simulate if subject.is_simulated else correct)(source, subject, settings)
    if acquisition.helix and settings.helical.reconstruction == "rebin":
        acquisition = rebinned(acquisition, acquisition.helix, settings)
    plan = plan_for(acquisition, settings, ranked)
    if settings.fine_tune.steps:
        check_tunable(plan)
    route: SliceBySlice | ByWedge | BySlab = SliceBySlice(plan, settings.write.sinogram)
    if acquisition.helix:
        route = ByWedge.of(plan, acquisition.helix, settings)
    elif acquisition.cone:
        route = BySlab.of(plan, acquisition.cone, settings)
    check_formats(settings.write, acquisition.placement)
    wanted = slice_range(settings.slices, route.count)
    name_unused(settings, subject, plan, ranked)
    return _Job(_with_its_water(settings, subject), subject, route, wanted, ranked, began)


def _with_its_water(settings: Settings, subject: Subject) -> Settings:
    water = subject.contents.water if subject.contents else None
    if water is None or "water" in settings.stated():
        return settings
    note("found", f"Hounsfield units go by the file's water, of {water:.4g}/mm.")
    return replace(settings, water=water)


def _carried_out(job: _Job, work: InMemory | OnDisk, findings: list[Finding]) -> Outcome:
    is_new = not work.state
    state = work.state or _first_state(job, findings)
    for finding in state["findings"]:
        note(**finding)
    choice = Choice(**state["choice"])
    plan = job.route.plan.as_chosen(choice)
    route, tally = replace(job.route, plan=plan), Tally(**state["tally"])
    scan, sinograms_scan, grid = _geometry(job)
    if choice.settings[-1] and (left := job.wanted[work.done :]):
        if is_new:
            work.begin(state)
        announce(choice, route, left, is_quiet=job.settings.output is None)
    leading = dict.fromkeys(("image", "sinogram"), (len(job.wanted),) * job.subject.is_stack)
    leading |= {"sinogram": sinograms_scan.shape[:1]} if job.subject.cone else {}
    gallery = Gallery(route, job.wanted)
    for first, chunk, seconds in chunks(route, job.wanted, work.done):
        tally = tally.plus(chunk, seconds, job.settings.water)
        state |= {"tally": asdict(tally), "findings": list(map(asdict, findings))}
        arrays = {"image": chunk.images, "sinogram": chunk.sinograms}
        work.add({name: a for name, a in arrays.items() if a is not None}, leading, state)
        gallery.see(first, chunk)
        del chunk, arrays  # a slab is large

    pictures = gallery.pictures(lambda n: work.image(n - job.wanted.start))
    metrics = _metrics(job, plan, choice, tally)
    metrics["findings"] = list(map(asdict, findings))
    report = Report.of(
        job.subject.name + " phantom" * (job.subject.kind == "phantom"),
        pictures,
        grid,
        job.settings.water,
        metrics,
    )
    known = plan.acquisition
    return Outcome(
        scan,
        sinograms_scan,
        grid,
        _placement(job, plan),
        known.noise_by_view(slice(None)) if known.noise_by_view else known.noise,
        _beta(plan),
        tuple(findings),
        metrics,
        report,
        with_absolute_paths(as_tree(job.settings)),
        tuple(path.resolve() for path in named_files(job.settings)),
        tuned_prior(plan) if job.settings.fine_tune.steps else None,
    )


def _placement(job: _Job, plan: Plan) -> Placement:
    """An analytic slice is as thick as a row, however far the next is. A solve fills its voxels."""
    grid = plan.scene.grid
    placement = moved(plan.acquisition.placement, grid, grid, job.wanted.start)
    if (rows := plan.acquisition.cone or job.subject.helix) is None:
        return placement
    fills = plan.method.solves and not isinstance(job.route, SliceBySlice)
    return with_thickness(placement, max(detached(rows).row_width, fills * separation(placement)))


def _geometry(job: _Job) -> tuple[AnyScan, AnyScan, AnyGrid]:
    """The scan, that of the sinograms which are saved, and the grid of the result."""
    known = job.route.plan.acquisition
    if not isinstance(job.route, BySlab):
        return job.subject.helix or known.scan, known.scan, known.grid
    scan, rows = job.route.scan, job.route.rows_saved(job.wanted)
    if job.settings.write.sinogram and not rows:
        raise ValueError("These slices hold no whole row to save. Take more, or no write.sinogram.")
    return scan, with_rows(scan, rows or range(1)), with_slices(job.route.whole.grid, job.wanted)


def _first_state(job: _Job, findings: list[Finding]) -> dict[str, Any]:
    """All that a run must remember if it is to resume, as plain data."""
    choice = choose(job.route.plan, job.settings.strength)
    if job.settings.fine_tune.steps:
        choice = fine_tuned(job.route.plan, choice, job.settings.fine_tune, job.settings.strength)
    return {
        "choice": asdict(choice),
        "tally": {"seconds": time.perf_counter() - job.began},
        "findings": list(map(asdict, findings)),
    }


def _beta(plan: Plan) -> Any:
    return plan.method.recipe.own_beta() if plan.method.beta is None else plan.method.beta


def _metrics(job: _Job, plan: Plan, choice: Choice, tally: Tally) -> dict[str, Any]:
    grid, noise, beta = plan.scene.grid, plan.scene.noise, _beta(plan)
    if not isinstance(beta, int | float | None):  # a map has no one value
        beta = torch.as_tensor(beta).item() if torch.as_tensor(beta).numel() == 1 else None
    metrics = {
        "format_version": _METRICS_VERSION,
        "torchct": __version__,
        "method": choice.method,
        "beta": beta,
        "beta_search": choice.beta_search,
        "seconds": tally.seconds,
        "shape": [len(job.wanted)] * job.subject.is_stack + list(grid.shape),
        "spacing_mm": grid.spacing,
    }
    metrics |= {k: value for k, value in choice.settings[-1].items() if k not in ("beta", "prior")}
    if choice.misfit is not None:
        metrics["misfit"] = choice.misfit
    if job.settings.strength != 1:
        metrics["strength"] = job.settings.strength
    if choice.candidates:
        metrics["candidates"] = choice.candidates
    if plan.acquisition.offset is not None:
        metrics["offset"] = plan.acquisition.offset
    if (cone := plan.acquisition.cone) and (volume := plan.acquisition.volume):
        metrics |= {"slice_spacing_mm": volume.slice_spacing, "roll": plain(cone.roll)}
    if job.subject.is_stack:
        metrics["slices"] = [job.wanted.start, job.wanted.stop]
    if noise is not None:
        f, eta = (
            torch.as_tensor(v, dtype=torch.float64).min().item() for v in (noise.f, noise.eta)
        )
        metrics |= {"noise_f": f, "noise_eta": eta}
    metrics |= tally.errors()
    if job.ranked and "rmse_hu" not in metrics and can_hold_out(plan):
        metrics["risk"] = risk_of(plan)
    return metrics
