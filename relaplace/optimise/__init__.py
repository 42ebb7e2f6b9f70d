"""Minimise a smooth function within bounds, and measure its curvature. Knows no statistics."""

from relaplace.optimise.curvature import Curvature, Flat
from relaplace.optimise.minimise import Optimum, minimise
from relaplace.optimise.problem import Point, Problem

__all__ = ["Curvature", "Flat", "Optimum", "Point", "Problem", "minimise"]
