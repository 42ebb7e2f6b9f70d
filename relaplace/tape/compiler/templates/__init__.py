"""The terms of an objective that repeat: found, compiled once, and laid out for tiles."""
