"""Frozen values: scans, grids and scanner presets."""
