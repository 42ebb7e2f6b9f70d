"""Triangular meshes, and their finite-element matrices. Knows no tapes."""
