"""Derived quantities, worked out after a fit."""
