"""Distributions that fewer models need."""
