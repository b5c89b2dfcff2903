"""A step of the stream that turns a helix into a stack of fan-beam sinograms."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch

from torchct.geometry.values import detached
from torchct.noise.models import ExponentialNoise
from torchct.operators.rebinning import SliceRebinning
from torchct.pipeline.inputs.limits import check_window
from torchct.pipeline.orbit import Orbit, orbit_of
from torchct.pipeline.prepare.dose import estimated_noise
from torchct.pipeline.setup import Setup
from torchct.pipeline.stream import Block, SlidingBuffer, Stream


def rebinned(setup: Setup, stream: Stream) -> tuple[Setup, Stream]:
    helix, count, settings = setup.orbit, setup.volume.shape[0], setup.settings
    check_window(detached(helix.scan), settings.read.max_gigabytes)
    stream = stream.then(setup.weighted)
    noise = setup.noise or estimated_noise(helix.sinograms(stream).middle(), settings.noise.eta)
    buffer = SlidingBuffer(
        helix.axis, helix.pieces_to_mend, partial(_weighted, helix, stream, noise)
    )
    stream = Stream(count, partial(_sinograms, setup, buffer))

    # Methods that take no weights get the model, scaled by what rebinning averages away.
    with torch.no_grad():
        sample = stream.middle()
        assert sample.weights is not None
        f = (1 / (sample.weights * (sample.y / noise.eta).exp())).median(1).values[0]
    fans = Setup.of(orbit_of(helix.scan.fan(), count), setup.volume, setup.placement, settings)
    noise = ExponentialNoise(f, noise.eta)
    return replace(
        fans, noise=noise, truth_at=setup.truth_at, from_counts=setup.from_counts
    ), stream


def _weighted(helix: Orbit, data: Stream, noise: ExponentialNoise, piece: range) -> Iterator[Block]:
    for block in helix.mended(data, piece):
        weights = noise.weights(block.y, wrap=False) if block.weights is None else block.weights
        weights = weights if block.mask is None else weights * block.mask
        yield replace(block, mask=None, weights=weights.clamp(min=1e-6))


def _sinograms(setup: Setup, buffer: SlidingBuffer, slices: slice, views: slice) -> Block:
    slab = setup.narrowed(range(setup.volume.shape[0])[slices])
    rebin = SliceRebinning(slab.orbit.scan, slab.volume.slice_positions())
    data = buffer.load(slab.orbit.part)
    assert data.weights is not None
    block = Block(rebin(data.y), slices.start, None, 1 / rebin.variance(1 / data.weights))
    block = data.mixed(block, rebin)
    # Each sinogram starts at the whole scan's first angle.
    return block.map(lambda t: t.roll(data.first_view, -2)).part(slice(0, None), views)
