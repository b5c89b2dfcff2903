"""The steps of a run, in order."""

import math
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchct._findings import Findings, doubt, gathering, note
from torchct._memory import check_disk, check_memory
from torchct._version import __version__
from torchct.geometry.volumetric import row_width
from torchct.io.placement import Placement, moved, separation, with_thickness
from torchct.noise.hardening import PolynomialHardening
from torchct.pipeline.config.choices import Choices
from torchct.pipeline.config.settings import Settings, as_tree
from torchct.pipeline.inputs.identify import Subject, identify
from torchct.pipeline.inputs.read import named_files, read
from torchct.pipeline.inputs.views import range_of
from torchct.pipeline.inputs.watch import WatchedFiles
from torchct.pipeline.orbit import Orbit
from torchct.pipeline.output.checkpoints import InMemory, OnDisk
from torchct.pipeline.output.fingerprint import fingerprint
from torchct.pipeline.output.folder import LOCK, Folder, file_names, locked
from torchct.pipeline.output.previews import Previews
from torchct.pipeline.output.report import Report
from torchct.pipeline.output.save import Outcome, check_formats, save, with_absolute_paths
from torchct.pipeline.output.tally import Tally
from torchct.pipeline.prepare.measured import correct
from torchct.pipeline.prepare.rebinning import rebinned
from torchct.pipeline.prepare.simulated import simulate
from torchct.pipeline.select.fine_tune import check_tunable, fine_tuned, tuned_prior
from torchct.pipeline.select.forecast import announce
from torchct.pipeline.select.method import choose, risk_of
from torchct.pipeline.select.reuse import reused
from torchct.pipeline.solve.plan import Choice, Plan, plan_for
from torchct.pipeline.solve.route import Route
from torchct.pipeline.stream import VIEWS
from torchct.pipeline.unused_settings import name_unused

_METRICS_VERSION = 1


def run_in_memory(settings: Settings) -> tuple[Outcome, dict[str, Tensor]]:
    with gathering() as findings:
        job, kept = _prepared(settings, WatchedFiles(named_files(settings)), False), InMemory()
        cure = "Give output= a folder to stream it to, or take fewer slices="
        limit = settings.read.max_gigabytes
        check_memory("The result", (len(job.wanted), job.slice_size), job.item_size, limit, cure)
        return _carried_out(job, kept, findings), kept.arrays


@torch.no_grad()
def run_into_folder(settings: Settings, ranked: bool = False) -> Outcome:
    """A run that is `ranked` against others estimates its error, where it has no truth."""
    path = Path(str(settings.output)).expanduser()
    names = file_names(settings.write, settings.fine_tune.steps > 0 or bool(settings.chosen))
    files = WatchedFiles(named_files(settings))
    folder = Folder(path, names, files.paths)
    work = OnDisk(path, fingerprint(settings), settings.overwrite)
    _refuse_early(folder, work)
    with gathering() as findings:
        job = _prepared(settings, files, ranked)
        with locked(path):
            work.resume()
            folder.check(work.may_overwrite)
            if work.done:
                note("found", f"The run resumed after {work.done} slices that were already done.")
            elif work.state:
                note("found", "The run resumed with the method and settings that it had chosen.")
            check_disk(path, (len(job.wanted) - work.done) * job.slice_size * job.item_size)
            outcome = _carried_out(job, work, findings)
            # Fine-tuning that did not help leaves no prior.
            folder = replace(folder, names=file_names(settings.write, outcome.prior is not None))
            arrays = {name: work.path(name) for name in ("image", "sinogram")}
            save(outcome, arrays, settings.write, folder, work.staging)
            work.clear()
    return outcome


@dataclass(frozen=True)
class _Job:
    """A run that is ready to start. `scanned` is the orbit as measured, before any rebinning."""

    settings: Settings
    files: WatchedFiles
    subject: Subject
    scanned: Orbit
    plan: Plan
    wanted: range
    ranked: bool
    began: float

    @property
    def slice_size(self) -> int:
        setup, has_sinogram = self.plan.setup, self.settings.write.sinogram
        return math.prod(setup.plane.shape) + has_sinogram * math.prod(setup.fan.shape)

    @property
    def item_size(self) -> int:
        return self.settings.torch_dtype.itemsize


def _refuse_early(folder: Folder, work: OnDisk) -> None:
    """Check the folder before any work, without making it, so bad input leaves nothing behind."""
    if folder.path.is_file() or (folder.path / LOCK).exists():
        with locked(folder.path):
            pass
    folder.check(work.may_overwrite or bool((work.record() or {}).get("overwrite")))


def _prepared(settings: Settings, files: WatchedFiles, ranked: bool) -> _Job:
    began, source = time.perf_counter(), read(settings)
    subject = identify(source, settings)
    setup, stream = (simulate if subject.is_simulated else correct)(source, subject, settings)
    if (scanned := setup.orbit).axis == VIEWS and settings.helical.reconstruction == "rebin":
        setup, stream = rebinned(setup, stream)
    wanted = range_of("slices", settings.slices, setup.volume.shape[0])
    if settings.write.sinogram and not setup.orbit.rows_saved(setup.volume, wanted):
        raise ValueError("These slices hold no whole row to save. Take more, or no write.sinogram.")
    check_formats(settings.write, setup.placement)
    is_part = len(wanted) < setup.volume.shape[0] and set(settings.write.formats) - {"dicom"}
    if is_part and settings.write.dtype == "uint16" and settings.write.window is None:
        doubt("The window spans just these slices. State write.window, so that other parts match.")
    plan = plan_for(setup, stream, None if subject.is_simulated else subject.contents, ranked)
    if settings.fine_tune.steps:
        check_tunable(plan)
    if settings.rank.by in ("rmse_hu", "psnr", "ssim") and not subject.is_simulated:
        raise ValueError(f"A measured scan has no truth for {settings.rank.by}. Take rank.by=risk.")
    name_unused(settings, subject, plan, ranked)
    settings = _with_its_water(settings, subject)
    return _Job(settings, files, subject, scanned, plan, wanted, ranked, began)


def _with_its_water(settings: Settings, subject: Subject) -> Settings:
    water = subject.contents.water if subject.contents else None
    if water is None or "water" in settings.stated():
        return settings
    note("found", f"Hounsfield units go by the file's water, of {water:.4g}/mm.")
    return replace(settings, water=water)


def _carried_out(job: _Job, work: InMemory | OnDisk, findings: Findings) -> Outcome:
    is_new, wanted = not work.state, job.wanted
    state, image = (work.state, None) if work.state else _first_state(job, findings)
    findings.resume(state)
    choice, tally = Choice(**state["choice"]), Tally(**state["tally"])
    route = Route(plan := job.plan.as_chosen(choice).started_at(image))
    if choice.settings[-1] and (left := wanted[work.done :]):
        if is_new:
            work.begin(state)
        announce(choice, route, left, is_quiet=job.settings.output is None)
    setup, is_stack = plan.setup, job.subject.is_stack
    sinograms_scan, grid, of_geometry = setup.orbit.described(setup.volume, wanted)
    leading = {"image": (len(wanted),) * is_stack}
    if job.settings.write.sinogram:
        leading["sinogram"] = (len(setup.orbit.rows_saved(setup.volume, wanted)),) * is_stack
    previews = Previews(route, wanted, has_three_planes=len(grid.shape) == 3)
    for slices, chunk, seconds in route.chunks(wanted, work.done):
        job.files.check()
        tally = tally.plus(chunk, seconds, job.settings)
        state |= {"tally": asdict(tally)} | findings.state()
        arrays = {"image": chunk.images, "sinogram": chunk.sinograms}
        work.add({name: a for name, a in arrays.items() if a is not None}, leading, state)
        previews.see(slices, chunk)
        del chunk, arrays  # A slab is large.

    is_mended = any(finding.kind == "mended" for finding in findings)
    pictures = previews.pictures(lambda n: work.image(n - wanted.start), is_mended)
    metrics: dict[str, Any] = _metrics(job, plan, choice, tally) | of_geometry
    metrics["findings"] = list(map(asdict, findings))
    name = job.subject.name + " phantom" * (job.subject.kind == "phantom")
    config = with_absolute_paths(as_tree(job.settings))
    stages = {key: config[key] for key in ("method_name", "method", "sinogram", "counts", "fbp")}
    return Outcome(
        job.scanned.scan,
        sinograms_scan,
        grid,
        _placement(job, plan),
        setup.noise_by_view(slice(None)) if setup.noise_by_view else setup.noise,
        _beta(plan),
        tuple(findings),
        metrics,
        Report.of(name, pictures, grid, job.settings.water, metrics),
        config,
        tuple(path.resolve() for path in job.files.paths),
        tuned_prior(plan) if "prior" in choice.settings[-1] else None,
        Choices(stages, choice.method, choice.settings, metrics.get("hardening"), grid.spacing),
    )


def _placement(job: _Job, plan: Plan) -> Placement:
    """An analytic slice is as thick as a row, however far the next is. A solve fills its voxels."""
    setup = plan.setup
    placement = moved(setup.placement, setup.plane, setup.plane, job.wanted.start)
    if not job.scanned.has_depth:
        return placement
    filled = separation(placement) * (plan.method.solves and setup.orbit.has_depth)
    return with_thickness(placement, max(row_width(job.scanned.scan), filled))


def _first_state(job: _Job, findings: Findings) -> tuple[dict[str, Any], Tensor | None]:
    """Choose. Return all that a run needs to resume, as plain data, and any image that was made."""
    settings = job.settings
    if settings.chosen:
        choice = reused(job.plan, settings.chosen, settings.strength)
    else:
        choice = choose(job.plan, settings.strength)
    if settings.fine_tune.steps and not settings.chosen:
        choice = fine_tuned(job.plan, choice, settings.fine_tune, settings.strength)
    state = {
        "choice": asdict(replace(choice, image=None)),
        "tally": {"seconds": time.perf_counter() - job.began},
    }
    return state | findings.state(), choice.image


def _beta(plan: Plan) -> Any:
    return plan.method.recipe.own_beta() if plan.method.beta is None else plan.method.beta


def _metrics(job: _Job, plan: Plan, choice: Choice, tally: Tally) -> dict[str, Any]:
    grid, noise, beta = plan.setup.plane, plan.setup.noise, _beta(plan)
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
    if plan.setup.offset is not None:
        metrics["offset"] = plan.setup.offset
    if (found := plan.setup.alignment) is not None:
        shifts = found.shifts.round(decimals=3).add(0).T.tolist()
        by_view = dict(zip(("channel_shifts", "row_shifts"), shifts, strict=True))
        metrics["alignment"] = by_view | {"tilt": found.tilts.tilt, "roll": found.tilts.roll}
    if isinstance(curve := plan.setup.hardening, PolynomialHardening):
        metrics["hardening"] = list(curve.coefficients)
    if job.subject.is_stack:
        metrics["slices"] = [job.wanted.start, job.wanted.stop]
    if noise is not None:
        f, eta = (
            torch.as_tensor(v, dtype=torch.float64).min().item() for v in (noise.f, noise.eta)
        )
        metrics |= {"noise_f": f, "noise_eta": eta}
    metrics |= tally.errors()
    rank = job.settings.rank
    wants_risk = rank.by == "risk" or (job.ranked and "rmse_hu" not in metrics)
    if wants_risk and (risk := risk_of(plan)) is not None:
        metrics["risk"] = risk
    if rank.by is not None:
        metrics["rank"] = rank.stated()
        if rank.stated()["by"] not in metrics:
            doubt("rank.by gave no finite number, so this run cannot be ranked.")
    return metrics
