"""Naming the settings that were given and have no effect."""

from collections.abc import Iterator

from torchct._findings import doubt
from torchct.io.reading import options_heeded
from torchct.pipeline.config.settings import Settings, suggestion
from torchct.pipeline.inputs.identify import Subject
from torchct.pipeline.prepare.metal import can_take_out_metal
from torchct.pipeline.solve.plan import Plan

# Keys, or whole groups, and why they have no effect.
_Idle = Iterator[tuple[str, str]]


def name_unused(settings: Settings, subject: Subject, plan: Plan, ranked: bool = False) -> None:
    for key in settings.unread:
        doubt(f"{key} has no effect: nothing reads it. {suggestion(key)}".rstrip())
    for recipe in settings.stages:
        if not (recipe.beta is None or recipe.has_beta):
            doubt(f"beta has no effect: {recipe.name} has none.")
    stated = settings.stated()
    for rules in _of_input, _of_output, _of_geometry, _of_noise, _of_method:
        for keys, reason in rules(settings, subject, plan, ranked):
            idle = [k for k in stated if {k, k.partition(".")[0]} & set(keys.split())]
            stated = [key for key in stated if key not in idle]
            if idle:
                doubt(f"{' and '.join(idle)} {'have' if idle[1:] else 'has'} no effect: {reason}.")


def _of_input(settings: Settings, subject: Subject, plan: Plan, _: bool) -> _Idle:
    if settings.output is None:
        yield "overwrite", "there is no output"
    if subject.kind != "phantom":
        yield "phantom", "there is an input"
    elif subject.name != settings.phantom:
        yield "phantom", "a helix or a cone scans the thorax"
    if subject.is_simulated:
        yield "mask correct read.flats read.darks read.binning", "the scan is simulated"
        yield "read.flip views", "the scan is simulated"
        yield "dose.fraction", "the scan is simulated; lower dose.photons"
    else:
        why = "the scan is measured, not simulated; dose.fraction lowers its dose"
        yield "dose.photons dose.bowtie_edge dose.gain_error dose.modulation", why
        if not settings.dose.fraction:
            yield "dose.sigma seed", why
        elif subject.kind == "counts":
            yield "dose.sigma", "the darks give the electronic noise"
        if not settings.write.formats:
            yield "water", "nothing is written in HU; add write.formats"
        elif settings.write.units != "hu":
            yield "water", "nothing is written in HU"
    if subject.kind == "phantom":
        yield "read.kind read.axes read.units read.spacing", "there is no input"
    elif subject.kind != "image":
        yield "read.units read.spacing", "the input is no image"
    if subject.kind == "sinogram":
        why = "the input holds line integrals, not counts"
        yield "detector.crosstalk detector.module read.flats read.darks", why
        for key in "shading", "saturation":
            if getattr(settings.correct, key) is True:
                yield f"correct.{key}", "it is for counts"
    if not settings.detector.crosstalk:
        yield "detector.module", "there is no detector.crosstalk"

    heeded = set(options_heeded(subject.contents) if subject.contents else ())
    if isinstance(subject.geometry.settings.angles, str):
        heeded.add("decimal")
    if any(isinstance(path, str) for path in (*settings.read.sets_of_flats, settings.read.darks)):
        heeded |= {"decimal", "allow_gaps", "allow_links"}
    options = {"key", "series", "decimal", "allow_gaps", "allow_links", "projections"}
    for name in sorted(options - heeded):
        yield f"read.{name}", "no file here leaves that open"


def _of_output(settings: Settings, *_: object) -> _Idle:
    write = settings.write
    if not write.formats and settings.output is not None:  # `Result.save` may yet name some.
        yield (
            "write.units write.dtype write.window",
            "image.npy is always in 1/mm; add write.formats",
        )
    if set(write.formats) == {"dicom"}:
        yield "write.dtype write.window", "DICOM is always in 16 bits that hold every value"
    if settings.rank.by is None:
        yield "rank.best", "there is no rank.by"
    if write.dtype != "uint16":
        yield "write.window", "it is for write.dtype=uint16"


def _of_geometry(settings: Settings, subject: Subject, plan: Plan, _: bool) -> _Idle:
    contents, angles = subject.contents, subject.geometry.settings.angles
    has_own_angles = contents and contents.angles is not None and not subject.geometry.whole
    if not (isinstance(angles, str | tuple) or (angles is None and has_own_angles)):
        yield "geometry.angle_unit", "no list of angles leaves it open"
    if subject.is_simulated and settings.geometry.offset == "auto":
        yield "geometry.offset", "a simulated scan's is known, and is 0 unless stated"
    if subject.is_simulated and settings.geometry.roll == "auto":
        yield "geometry.roll", "a simulated scan's is known, and is 0 unless stated"
    beam = subject.geometry.beam
    if not plan.setup.orbit.has_depth:
        yield "slab_gigabytes", "the slices are made one by one, not in slabs"
    if subject.is_simulated:
        yield "geometry.align", "a simulated scan's geometry is known"
    if subject.is_simulated and subject.geometry.finds_row_offset:
        yield "geometry.row_offset", "a simulated scan's is known, and is 0 unless stated"
    if not subject.geometry.is_panel:
        yield "grid.slice_spacing", "the scan is no cone"
    if beam != "helical":
        yield "helical", "the scan is not helical"
    else:
        yield "geometry.slice_spacing", "a helical scan takes helical.slice_spacing"
        yield "geometry.arc_degrees", "a helical scan takes geometry.views_per_turn"
    if settings.correct.tilt is True and subject.orbit.has_depth:
        yield "correct.tilt", "it is for a stack of slices; a cone takes geometry.roll"
    if settings.correct.tilt is True and (subject.count == 1 or not subject.geometry.finds_offset):
        yield "correct.tilt", "it takes several slices, and an offset that is left to be found"
    if settings.correct.metal is True and not (
        subject.is_simulated or can_take_out_metal(plan.setup)
    ):
        yield "correct.metal", "bands cannot be removed from a short arc, few views or a free orbit"
    if contents and contents.placement and not subject.geometry.is_panel:
        yield "geometry.slice_spacing", "the file says where its slices lie"
    if beam == "helical" and plan.setup.orbit.has_depth:
        yield "fbp.interpolation", "the wedge method interpolates linearly"


def _of_noise(settings: Settings, subject: Subject, plan: Plan, ranked: bool) -> _Idle:
    is_stated = settings.noise.calibration is not None or settings.noise.f is not None
    from_counts = plan.setup.from_counts
    if (
        plan.setup.noise is getattr(settings.method.ready, "noise", False)
        and subject.kind == "sinogram"
    ):
        yield "noise.f noise.eta noise.calibration", f"{settings.method.name} has its own model"
    if settings.noise.calibration is not None:
        yield "noise.f noise.eta", "noise.calibration gives the model"
    if from_counts and not is_stated:
        yield "noise.eta", "the model comes from the counts, unless noise.f is stated"
    if subject.is_simulated and is_stated and not from_counts:
        yield "dose.photons dose.bowtie_edge", "the noise that is stated is also what is simulated"
    is_rebinned = subject.orbit.has_depth and not plan.setup.orbit.has_depth
    takes_weights = any(stage.needs.takes == "weights" for stage in plan.stages)
    if plan.method.needs.counts:
        yield "noise.weights", f"{settings.method.name} fits the counts themselves"
    if not (takes_weights or is_rebinned):
        yield "noise.weights", f"{settings.method.name} takes no weights"
    is_masked = settings.mask.channels or settings.mask.non_finite
    is_used = any(recipe.needs_noise for recipe in settings.stages)
    is_used = is_used or bool(settings.dose.fraction)
    is_used = is_used or ranked or is_rebinned or bool(takes_weights and is_masked)
    if subject.kind == "sinogram" and not is_used:
        yield "noise.f noise.eta noise.calibration", f"{settings.method.name} is given no model"


def _of_method(settings: Settings, subject: Subject, plan: Plan, _: bool) -> _Idle:
    recipes = *settings.stages, *plan.candidates
    if subject.kind != "image" and not any(r.asks_for("projector") for r in recipes):
        yield "projector", f"{settings.method.name} is given no projector"
    if settings.chosen:
        yield "fine_tune", "choices= gives the prior"
    if not settings.fine_tune.steps:
        yield "fine_tune.slices fine_tune.learning_rate fine_tune.reference", "fine_tune.steps is 0"
    elif plan.setup.orbit.has_depth:
        yield "fine_tune.slices fine_tune.reference", "it holds out views of the middle rows"
    if not any(recipe.seeks_beta for recipe in settings.stages):
        yield "strength", "it scales an automatic beta, and there is none"
    if plan.candidates:
        yield "fbp", "method=auto chooses its own filter"
    if plan.method.gives_images:
        held = plan.method.filter
        for key, value in vars(settings.fbp).items():
            if held.get(key) != value:
                reason = f"method.{key} holds" if held else "no FBP follows"
                yield f"fbp.{key}", f"{reason} for {settings.method.name}"
