"""Step 1: open the input, and settle its kind, axes, geometry and grid."""
