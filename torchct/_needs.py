"""How a method tells the pipeline what it needs."""

from dataclasses import dataclass

from torchct._checks import count, one_of


@dataclass(frozen=True)
class Needs:
    """A method's `needs` attribute, which tells `reconstruct` how to call it.

    The method is given line integrals (slices, views, channels), a few slices at a time.

    Args:
        gives: "sinogram", which FBP then follows; or "image", (slices, rows, columns) in 1/mm.
        takes: the keyword by which `forward` learns of doubtful samples: "weights" (one over the
            variance, and 0 where masked), "mask" (False where masked), or None.
        reach: how many slices either side bear on a slice.
        keeps: whether `forward` takes `keep`, a Python slice, and returns only those slices.
    """

    gives: str = "sinogram"
    takes: str | None = None
    reach: int = 0
    keeps: bool = False

    def __post_init__(self) -> None:
        one_of("gives", self.gives, ("sinogram", "image"))
        one_of("takes", self.takes, (None, "weights", "mask"))
        count("reach", self.reach, least=0)
