"""Fisheries models, written on relaplace's public interface. They install as `relaplace_models`.

The command line reads these from each module in NAMES:

    build(table, **options)                   gives the Model
    example(), or example(seed) if SIMULATED  gives a table for it
    advice(result, table, seed, **options)    if any, gives further tables and plots by name
    FURTHER_OPTIONS                           if any, a function whose keywords `advice` takes too
    RETROSPECTIVE                             if any, the names that --retro follows
    FOR_RESIDUALS                             if any, options without which there are no residuals
"""

NAMES = ("skate", "schaefer", "biomass_dynamic", "biscay", "stock_recruit", "eqsim")
