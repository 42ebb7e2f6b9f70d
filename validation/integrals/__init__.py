"""Quadrature and importance sampling, beside lme4 and beside integrals on fine grids."""
