"""A model as its author gives it: its parameters, its function, and the record of that."""
