"""The compiled filters, against numpy's and scipy's."""

import numpy as np
import pytest
from scipy import ndimage

from torchct.noise import filters


@pytest.mark.parametrize("shape", [(1, 5), (2, 33), (7, 3), (24, 64), (181, 70)])
def test_filters_give_what_numpy_and_scipy_give(shape):
    y = np.random.default_rng(0).normal(size=shape).round(1).astype(np.float32)[:, ::-1]
    pairs = [
        (filters.median(y), np.median(y, 0)),
        (filters.median(y[0]), np.median(y[0])),
        (filters.percentile(y, 80), np.percentile(y, 80, 0)),
        (filters.running_mean(y, 9, 21), ndimage.uniform_filter(y, (9, 21))),
    ]
    for width in 3, 9, 61:
        pairs += [
            (filters.running_median(y, width), ndimage.median_filter(y, (1, width), mode="mirror")),
            (filters.running_minimum(y, width), ndimage.minimum_filter1d(y, width)),
            (filters.running_maximum(y, width), ndimage.maximum_filter1d(y, width)),
        ]
    for own, theirs in pairs:
        np.testing.assert_allclose(own, theirs, atol=1e-6)
