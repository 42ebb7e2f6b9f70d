"""Two threads within one factorisation, inverse or solve."""
