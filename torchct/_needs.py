"""How a method tells the pipeline what it needs."""

from dataclasses import KW_ONLY, dataclass

from torchct._checks import count, one_of, positive_number


@dataclass(frozen=True)
class Needs:
    """A method's `needs` attribute, which tells `reconstruct` how to call it.

    The method is given line integrals (slices, views, channels), a few slices at a time. For a cone
    or a helix, one that gives images is made for each slab, and is given the data that see it.

    Args:
        gives: "sinogram", which FBP then follows; or "image", (slices, rows, columns) in 1/mm.
        takes: the keyword by which `forward` learns of doubtful samples: "weights" (one over the
            variance, and 0 where masked), "mask" (False where masked), or None.
        reach: how many slices either side bear on a slice.
        keeps: whether `forward` takes `keep`, a Python slice, and returns only those slices.
        explains_rays: True if it fits its image's projections to the data, as `ImagePWLS` does. It
            is then made for a grid that holds the whole object, and its image is cropped. False if
            it backprojects, as `FBP` does. Either way it gets extended views if the object is
            wider than the detector. With None it gets neither, unless a part of it says True.
        copies: how many copies of a slab's data, and of its volume, it holds at once. They decide
            how thick a slab fits in `slab_gigabytes`.
        counts: whether it is given photon counts, and not their log. Its `weights` are then factors
            on each ray's cost, which are 1 for a sound ray. A constructor's `likelihood` gets the
            scan's `PoissonCounts`.
    """

    gives: str = "sinogram"
    takes: str | None = None
    reach: int = 0
    keeps: bool = False
    _: KW_ONLY
    explains_rays: bool | None = None
    copies: tuple[float, float] = (12, 130)
    counts: bool = False

    def __post_init__(self) -> None:
        one_of("gives", self.gives, ("sinogram", "image"))
        one_of("takes", self.takes, (None, "weights", "mask"))
        count("reach", self.reach, least=0)
        one_of("explains_rays", self.explains_rays, (None, True, False))
        if not (isinstance(self.copies, tuple | list) and len(self.copies) == 2):
            raise ValueError(f"copies must be (of the data, of the volume), not {self.copies!r}.")
        for value in self.copies:
            positive_number("copies", value)
