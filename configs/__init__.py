"""Hydra configs, installed as `torchct.configs`."""
