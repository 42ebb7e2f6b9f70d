import numpy as np
import pytest

import relaplace as rl
from relaplace_models import (
    biomass_dynamic,
    biscay,
    eqsim,
    life_history,
    projection,
    schaefer,
    stock_recruit,
)
from relaplace_models._ages import Ages
from relaplace_models._draws import last_values
from tests.examples import quietly

STOCK, WEB, AGES = biomass_dynamic.example(), biscay.example(), eqsim.example()
PAIRS, LANDED = stock_recruit.example(), WEB["series"] == "landings"
LIFE = {"mortality": 0.2, "growth_rate": 0.2, "age_at_maturity": 3, "max_age": 9, "draws": 5}


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: biomass_dynamic.build(STOCK.to_numpy()), "must be a pandas DataFrame"),
        (lambda: biomass_dynamic.build(STOCK.assign(catch=0)), "catch is all zeros"),
        (lambda: biomass_dynamic.build(STOCK.assign(survey=np.nan)), "survey is empty"),
        (lambda: schaefer.build(STOCK), "takes one index"),
        (lambda: biscay.build(WEB.assign(series=WEB["series"].where(LANDED))), "series is blank"),
        (lambda: biscay.build(WEB[LANDED]), "landings only"),
        (lambda: biscay.build(WEB[~LANDED]), "no landings for group K"),
        (lambda: stock_recruit.build(PAIRS, exclude=1066), "no 1066 to leave out"),
        (lambda: stock_recruit.build(PAIRS[:4]), "five years or more"),
        (lambda: eqsim.build(AGES[AGES["age"] == 1]), "two ages or more"),
        (lambda: Ages(AGES.assign(f=0)).selection([2020], [2, 3]), "f is zero in 2020"),
    ],
)
def test_a_mistake_in_a_table_is_named(action, message):
    with pytest.raises(rl.DataError, match=message):
        action()


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: biomass_dynamic.build(STOCK, process_sd=-1), "process_sd must be a number"),
        (lambda: biomass_dynamic.build(STOCK, bounds=(0, 1)), "bounds must be a dict"),
        (lambda: biomass_dynamic.build(STOCK, r_prior=0.3), "r_prior must be a distribution"),
        (lambda: biomass_dynamic.build(STOCK, process_prior=(0, 1)), "has no effect unless"),
        (lambda: biomass_dynamic.build(STOCK, shape=2, phi=0.5), "Give one of them"),
        (lambda: life_history.r_prior(steepness=0.7, **LIFE), "nothing in the life history"),
        (lambda: life_history.r_prior(steepness=0.1, **LIFE), "steepness must lie between"),
        (lambda: projection.project(None), "needs a catch or a harvest"),
        (lambda: schaefer.two_way_trip(msy=1), "msy is not one of"),
    ],
)
def test_a_mistake_in_an_option_is_named(action, message):
    with pytest.raises(rl.ModelError, match=message):
        action()


def test_a_fit_with_no_standard_error_gives_no_draws():
    fit = quietly(rl.Model(lambda p, _: p.r, {"r": 2}, bounds={"r": (1, 3)}).fit)
    with pytest.raises(rl.ModelError, match="no standard error for r"):
        last_values(fit, ["r"], 0)
