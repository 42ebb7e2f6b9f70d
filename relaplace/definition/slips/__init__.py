"""Slips in a model. One that could be meant is a problem of its fit, and any other an error."""
