"""Roots and integrals: steps of the tape that evaluate a function of their own many times."""
