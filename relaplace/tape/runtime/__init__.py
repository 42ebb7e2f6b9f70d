"""Run a program at a point, and look inside it there."""
