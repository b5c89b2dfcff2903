"""Measures of image quality."""

from torchct.evaluation.errors import psnr, rmse, ssim, tissue_rmse
from torchct.evaluation.non_prewhitening import npw_detectability
from torchct.evaluation.observers import (
    HotellingObserver,
    detectability,
    laguerre_gauss_channels,
    octave_channels,
)
from torchct.evaluation.regions import cnr, disc, patch, roi_noise
from torchct.evaluation.resolution import MTF, disc_fwhm, disc_mtf, edge_fwhm, wire_mtf, z_mtf
from torchct.evaluation.roc import ROC, Estimate, auc, binormal_roc, compare_auc, empirical_roc
from torchct.evaluation.texture import noise_power_spectrum, radial_average, streak_strength

__all__ = [
    "MTF",
    "ROC",
    "Estimate",
    "HotellingObserver",
    "auc",
    "binormal_roc",
    "cnr",
    "compare_auc",
    "detectability",
    "disc",
    "disc_fwhm",
    "disc_mtf",
    "edge_fwhm",
    "empirical_roc",
    "laguerre_gauss_channels",
    "noise_power_spectrum",
    "npw_detectability",
    "octave_channels",
    "patch",
    "psnr",
    "radial_average",
    "rmse",
    "roi_noise",
    "ssim",
    "streak_strength",
    "tissue_rmse",
    "wire_mtf",
    "z_mtf",
]
