"""Draws from the posterior of a fitted model."""

from relaplace.inference.posterior.result import Posterior

__all__ = ["Posterior"]
