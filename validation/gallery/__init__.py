"""Models that need solves, integrals, special functions or meshes, beside TMB."""
