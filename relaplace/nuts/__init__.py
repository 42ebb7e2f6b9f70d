"""Hamiltonian Monte Carlo on flat vectors. Knows no names."""
