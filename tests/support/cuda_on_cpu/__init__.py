"""The package's own .cu files and CUDA back end, run on the CPU."""
