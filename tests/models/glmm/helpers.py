from relaplace_models import glmm
from validation.formulas.cases import simulated

TABLE = simulated(40)


def fitted(formula, *given, table=TABLE, **options):
    return glmm.build(table, formula, *given, **options).fit()
