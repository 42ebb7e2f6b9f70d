"""Our results beside published ones and those of other programs."""
