"""The table of scalar operations, with their values and their derivatives."""
