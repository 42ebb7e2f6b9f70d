"""How kernels are compiled and kept, and what they share."""
