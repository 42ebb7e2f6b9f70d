"""Arithmetic on dense blocks, for kernels."""
