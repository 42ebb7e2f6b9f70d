"""Fisheries models, written on relaplace's public interface. They install as `relaplace_models`.

Each module has `build(table, **options)`, which gives a Model, and `example()`, a table for it.
"""

NAMES = ("skate",)
