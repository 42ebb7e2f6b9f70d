"""The record of one run of a function, and the arrays that write it."""
