"""Record a NumPy function once, differentiate it, and replay it. Knows no statistics."""

# Importing these fills the tables that give NumPy's functions their meaning on traced values.
from relaplace.tape import ufuncs  # isort: skip
from relaplace.tape import einsum, linalg, piecewise, products, reductions, structure, tails

__all__ = [
    "einsum",
    "linalg",
    "piecewise",
    "products",
    "reductions",
    "structure",
    "tails",
    "ufuncs",
]
