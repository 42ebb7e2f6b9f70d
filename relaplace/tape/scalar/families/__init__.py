"""Special functions with kernels of their own, each compiled only once a model needs it."""
