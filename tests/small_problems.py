"""A tiny projector with its matrix, and a small noisy scan."""

import torch
from support import TINY_GRID, TINY_SCAN, matrix_of
from torch.nn.functional import avg_pool2d, pad

import torchct as ct

TINY = ct.Projector(TINY_SCAN, TINY_GRID)
M, TIGHT = matrix_of(TINY, (5, 6)), ct.ConjugateGradient(1e-12)
JACOBI = ct.ConjugateGradient(preconditioner="jacobi")
SCAN, GRID = ct.FanBeam(64, 64, 13.0, 541.0, 949.0, offset=0.25), ct.Grid((32, 32), 14.0)
A, NOISE = ct.Projector(SCAN, GRID), ct.ExponentialNoise(1e-4)
TRUTH = ct.phantoms.shoulder().image(GRID).float()
Y = NOISE.sample(A(TRUTH), torch.Generator().manual_seed(0))
W = NOISE.weights(Y)


def blur(x):
    return avg_pool2d(pad(x, [1] * 4, "replicate"), 3, 1)
