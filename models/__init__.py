"""Fisheries models, written on relaplace's public interface. They install as `relaplace_models`.

Each module in NAMES has `build(table, **options)`, which gives a Model, and `example()`, a table
for it. Some have `advice(result, table, seed, **options)`, which gives further tables and plots by
name.
"""

NAMES = ("skate", "schaefer", "biomass_dynamic", "biscay", "stock_recruit", "eqsim")
