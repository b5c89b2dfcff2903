"""The methods as Wang et al. (2006) ran them."""

import torchct as ct


def icm(noise: ct.ExponentialNoise, beta: float) -> ct.ICMPWLS:
    return ct.ICMPWLS(noise, beta, solver=ct.CoordinateDescent(tol=0, max_iter=10))


def gauss_seidel(
    A: ct.Projector, noise: ct.ExponentialNoise, beta: float, sweeps: int = 40
) -> ct.ImagePWLS:
    return ct.ImagePWLS(A, noise, beta, solver=ct.CoordinateDescent(0, sweeps), reestimate=True)
