"""Variance models, sampling and calibration."""
