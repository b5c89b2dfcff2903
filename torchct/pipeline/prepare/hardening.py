"""Settling the curve of a hardened beam: as it is stated, as the file gives it, or as found."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchct._findings import doubt, note
from torchct.corrections.hardening import CANNOT_TELL, cupping_in, why_hidden
from torchct.geometry.values import detached
from torchct.io.contents import Contents, stated_hardening
from torchct.noise.hardening import BeamHardening, PolynomialHardening, following
from torchct.pipeline.prepare.defects import probed_rows
from torchct.pipeline.prepare.metal import without_metal
from torchct.pipeline.setup import Setup
from torchct.pipeline.stream import Block, Stream

_ALREADY_CORRECTED = 0, 1


def hardening_curve(
    setup: Setup, sinograms: Stream, measured: Contents | None
) -> BeamHardening | None:
    """Return the curve to undo. A simulated scan has none but that of `detector.hardening`."""
    choice, table = setup.settings.correct.hardening, setup.settings.detector.curve()
    if table is not None and choice not in ("auto", False):
        raise ValueError("detector.hardening and correct.hardening both give a curve. State one.")
    if table is not None and measured is not None:
        note("mended", "Beam hardening was undone with the table in detector.hardening.")
    if table is not None or measured is None:
        return table
    own = stated_hardening(measured)
    if choice == "auto" and (chosen := setup.settings.chosen):
        choice = tuple(chosen.hardening or ()) or False
    if choice == "file" and own is None:
        raise ValueError(
            "correct.hardening=file needs a scanner's polynomial, and the input has none. With"
            " correct.hardening=true, one is found from the data."
        )
    if isinstance(stated := own if choice == "file" else choice, tuple):
        curve = PolynomialHardening(stated)
        note("mended", f"Beam hardening was undone with {as_key(curve)}.")
        return curve
    if own is not None and own != _ALREADY_CORRECTED and choice == "auto":
        doubt("The scanner's own polynomial for beam hardening needs correct.hardening=file.")
    is_modelled = getattr(setup.settings.method.likelihood, "spectrum", None) is not None
    is_settled = (own == _ALREADY_CORRECTED or is_modelled) and choice == "auto"
    return _found(setup, sinograms) if choice and not is_settled else None


def _found(setup: Setup, sinograms: Stream) -> BeamHardening | None:
    force, scan = setup.settings.correct.hardening is True, detached(setup.fan)
    if why := setup.orbit.why_no_fbp or why_hidden(scan, setup.truncation is not None):
        if force:
            doubt(
                f"The scan cannot show its hardening, since {why}. State correct.hardening as the"
                " coefficients from another scan of the same material."
            )
        return None

    def sinogram(n: int) -> Tensor:
        """Metal's bands would bend the curve."""
        return without_metal(sinograms.load(n, n + 1).y[0].detach().cpu(), scan)

    cone = setup.orbit.cone
    if (found := cupping_in(sinogram, probed_rows(sinograms), scan, cone)) is None:
        if force:
            note("found", "The scan shows no hardening that a curve would undo, so none was.")
        return None
    curve = PolynomialHardening(found.coefficients)
    seen = f"The object is cupped by {found.depth:.0%}, as by a hardened beam."
    if not (force or (setup.settings.method.candidates and (found.is_certain or found.is_likely))):
        unsure = "" if found.is_certain else f" {CANNOT_TELL}"
        note("found", f"{seen}{unsure} It was left. To undo it, add {as_key(curve)}, or =true.")
        return None
    note("mended", f"{seen} It was undone with {as_key(curve)}, which suits similar samples too.")
    if not found.is_certain:
        doubt(
            f"The object's cupping was taken for beam hardening. {CANNOT_TELL} If it is real, add"
            " correct.hardening=false."
        )
    return curve


def as_key(curve: PolynomialHardening) -> str:
    return f"correct.hardening=[{','.join(f'{value:g}' for value in curve.coefficients)}]"


def with_curve(setup: Setup, curve: BeamHardening) -> Setup:
    """Let the noise follow the curve."""
    noise, by_view = setup.noise, setup.noise_by_view
    return replace(
        setup,
        hardening=curve,
        noise=noise and following(noise, curve),
        noise_by_view=by_view and (lambda views: following(by_view(views), curve)),
    )


@dataclass(frozen=True)
class Unharden:
    curve: BeamHardening

    def __call__(self, block: Block) -> Block:
        y, weights = self.curve.inverse(block.y), block.weights
        weights = None if weights is None else weights * self.curve.slope(y).square()
        return replace(block, y=y, weights=weights)
