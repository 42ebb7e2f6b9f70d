"""Record a NumPy function once, differentiate it, and replay it. Knows no statistics."""
