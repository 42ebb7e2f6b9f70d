"""Checks that fit a model again: with a quantity held, or from other starts."""
