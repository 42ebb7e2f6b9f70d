"""Follow a trace back: to what a value reads, to its range, and to the cause of a NaN."""
