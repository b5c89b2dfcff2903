"""The settings of a run, checked and frozen."""
