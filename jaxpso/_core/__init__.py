"""What every other layer shares: parts, checks, random numbers, array kernels."""
