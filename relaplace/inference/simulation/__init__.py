"""Simulation from a fitted model, and the checks that rest on it."""
