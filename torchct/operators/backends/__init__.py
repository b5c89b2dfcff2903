"""What runs a plan: compiled kernels on the CPU, Triton on a GPU, or plain torch anywhere."""
