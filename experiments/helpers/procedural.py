"""Random images that are made of nothing but rules, in units of their main material."""

import math

import numpy as np
from numpy.random import Generator
from scipy.fft import irfft2, rfft2

FINE = 2  # samples a pixel


class _Canvas:
    def __init__(self, size: int, random: Generator) -> None:
        self.size, self.random, side = size, random, FINE * size
        self.x = ((np.arange(side) - (side - 1) / 2) / FINE).astype(np.float32)
        self.y = self.x[:, None]
        frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)) * FINE
        self.frequency = frequency.astype(np.float32)  # cycles a pixel

    def between(self, low: float, high: float) -> float:
        """Even in its logarithm."""
        return math.exp(self.random.uniform(math.log(low), math.log(high)))

    def gaussian(self, sigma: float) -> np.ndarray:
        return np.exp(-2 * (math.pi * sigma * self.frequency) ** 2)

    def field(self, gain: np.ndarray) -> np.ndarray:
        """Gaussian, with a mean of 0 and a deviation of 1."""
        white = self.random.standard_normal((len(self.x),) * 2, np.float32)
        values = irfft2(rfft2(white) * gain * (self.frequency > 0))
        return values / values.std()

    def ellipse(self, radius: float, stretch: float, spread: float, warp: np.ndarray) -> np.ndarray:
        """About the distance outside it, in pixels."""
        x, y = self.random.uniform(-spread, spread, 2).astype(np.float32) * self.size
        turn = self.random.uniform(0, math.pi)
        x, y, cos, sin = self.x - x + warp[0], self.y - y + warp[1], math.cos(turn), math.sin(turn)
        return np.hypot((x * cos + y * sin) / stretch, y * cos - x * sin) - radius


def _cover(distance: np.ndarray, softness: float = 0.3) -> np.ndarray:
    return np.clip(0.5 - distance / (2 * softness), 0, 1)


def procedural(size: int, random: Generator) -> np.ndarray:
    """A body of dead leaves, with shells, threads, specks and texture: (FINE size, FINE size)."""
    canvas = _Canvas(size, random)
    warp = np.stack([canvas.field(canvas.gaussian(canvas.between(3, 10))) for _ in "xy"])
    image = _leaves(canvas, warp * canvas.between(0.3, 2))
    rough = canvas.field((canvas.frequency + 0.02) ** -random.uniform(0.8, 1.8))
    image += canvas.between(0.005, 0.035) * rough * (0.6 + 0.4 * image)
    stretch = random.uniform(1, 1.25)
    body = _cover(canvas.ellipse(0.46 * size / stretch, stretch, 0.01, warp / 2))
    # Many samples have edges that are softer than a pixel, and a grain.
    gain = canvas.gaussian(random.uniform(0.45, 0.95) if random.random() < 0.92 else 0.1)
    gain = gain * (1 + random.uniform(0, 25) * canvas.frequency**2 * canvas.gaussian(0.6))
    grain = canvas.field(canvas.frequency**0.5 * canvas.gaussian(random.uniform(0.6, 1.1)))
    image = irfft2(rfft2(image * body) * gain) + canvas.between(0.008, 0.045) * grain * body
    return image.clip(0).astype(np.float32)


def _leaves(canvas: _Canvas, warp: np.ndarray) -> np.ndarray:
    random, contrast = canvas.random, canvas.between(0.05, 0.14)
    image = np.full(warp.shape[1:], 1 - contrast / 2, np.float32)
    pores = canvas.field(canvas.gaussian(canvas.between(0.7, 1.8)))

    def lay(cover: np.ndarray, value: float | np.ndarray) -> None:
        image[...] += cover * (value - image)

    radii = [canvas.between(1.0, canvas.size / 5) for _ in range(int(canvas.between(25, 110)))]
    hollow, dense = random.uniform(0, 0.08), random.uniform(0, 0.15)
    for radius in sorted(radii, reverse=True):
        distance = canvas.ellipse(radius, canvas.between(1, 3), 0.4, warp)
        cover, kind = _cover(distance, canvas.between(0.3, 1.5)), random.random()
        if kind < hollow * (1 + radius / 5):
            specks = np.clip(pores - random.uniform(1.2, 2.5), 0, 1) * random.uniform(0.3, 1)
            lay(cover, random.uniform(0, 0.25) + specks)
        elif kind > 1 - dense and radius < 12:
            lay(cover, random.uniform(1.1, 1.4) + canvas.between(0.01, 0.1) * pores)
            shell = _cover(np.abs(distance) - canvas.between(0.4, 1.5))
            lay(shell, 1.4 + random.uniform(0, 1) * np.abs(1 + np.tanh(warp[0])) / 2)
        else:
            lay(cover, 1 + contrast * random.normal())
    for _ in range(random.integers(3, 30)):
        distance = canvas.ellipse(canvas.between(8, 60), canvas.between(1, 3), 0.5, warp)
        within = _cover(canvas.ellipse(canvas.between(6, 25), 1, 0.35, warp), 4)
        thread = _cover(np.abs(distance) - canvas.between(0.25, 1.2))
        lay(thread * within, 1 + contrast * random.normal())
    return image
