"""From a file to an image: read, identify, simulate or correct, choose, reconstruct, save."""
