"""Models written on relaplace's public interface. They install as `relaplace_models`.

The command line reads these from each module in NAMES:

    build(table, **options)                   gives the Model
    example(), or example(seed) if SIMULATED  gives a table for it
    advice(result, table, seed, **options)    if any, gives the leading tables, and plots, by name
    ADVICE_IS_WHOLE                           if true, those stand in for the general ones
    FURTHER_OPTIONS                           if any, a function whose keywords `advice` takes too
    RETROSPECTIVE                             if any, the names that --retro follows
    TITLES                                    if any, the words and units of each series in a plot
    FOR_EXAMPLE                               if any, the options that go with the example
    FOR_RESIDUALS                             if any, options without which there are no residuals
"""

NAMES = ("skate", "schaefer", "biomass_dynamic", "biscay", "stock_recruit", "eqsim", "glmm")
