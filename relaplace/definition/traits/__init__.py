"""What is read from a record and kept: the roles and ranges of parameters, and the flags."""
