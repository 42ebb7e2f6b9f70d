"""Functions of a model or a fit: checks, sampling, profiles, residuals and simulation."""
