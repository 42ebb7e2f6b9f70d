import functools
from concurrent.futures import ThreadPoolExecutor

import loky
import numpy as np
import pytest

import relaplace as rl
from relaplace import dist
from tests.examples import quietly, series

YEARS = np.arange(1981, 2021)
Y = np.stack([series(40, seed, ()) for seed in (1, 2)]) + 3


def nll(p, y):
    rl.report(biomass=np.exp(p.x), total=np.exp(p.x).sum(axis=0), sd=np.exp(p.log_sd))
    process = rl.latent(p.x - p.mean, dist.AR1(0.8, np.exp(p.log_sd)))
    return process + rl.observe("y", y, dist.Normal(p.x, 0.4))


def build(k, labelled=True, way=1):
    y, years = Y[:, : 40 - k][:, ::way], YEARS[: 40 - k][::way]
    labels = {"x": [["n", "s"], years], "biomass": [["n", "s"], years], "total": years}
    return rl.Model(
        nll,
        {"mean": 0, "log_sd": 0, "x": 0 * y},
        y,
        random=["x"],
        labels=labels if labelled else None,
    )


@functools.cache
def by_hand(name):
    full, *peels = (build(k).fit().estimate[name] for k in range(4))
    pairs = [
        (x[..., -1], full[..., -1 - k]) if full.ndim else (x, full) for k, x in enumerate(peels, 1)
    ]
    return np.mean([a / b - 1 for a, b in pairs], axis=0)


BUILDS = {
    "labels": build,
    "positions": functools.partial(build, labelled=False),
    "backwards": functools.partial(build, way=-1),
    "masks": lambda k: build(0).without("y", 2020 - k < YEARS),
    "masks with no labels": lambda k: build(0, False).without("y", 2020 - k < YEARS),
}


@pytest.mark.parametrize("way", BUILDS)
def test_rho_is_that_of_peels_fitted_from_nothing(way):
    found = rl.retrospective(BUILDS[way], 3, which=["total", "biomass", "sd"])
    for name, rho in found.rho.items():
        np.testing.assert_allclose(rho, by_hand(name), atol=1e-6)
    assert len(found.fits) == 4 and not found.failures and len(found.table) == 12
    assert found.table.index[0] == (
        "total[2019]" if "pos" not in way and "no" not in way else "total[38]"
    )
    assert repr(found).startswith(f"Mohn's rho over 3 peels: total {by_hand('total'):.3f}")


def test_a_peel_takes_fewer_gradients_than_a_fit_from_nothing():
    assert (
        rl.retrospective(build, 1, which="total").fits[1].evaluations
        < 0.7 * build(1).fit().evaluations
    )


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, loky.ProcessPoolExecutor])
def test_peels_run_on_any_executor(pool):
    with pool(2) as executor:
        found = rl.retrospective(lambda k: build(k), 3, which="total", executor=executor)
    assert found.rho["total"] == pytest.approx(by_hand("total"), abs=1e-6)
    assert found.fits[2].model.fit().nll == pytest.approx(found.fits[2].nll)


def unfit(k):
    model = build(k)
    return model.replace(parameters=model._compiled.parameters.starts | {"unused": 0})


def test_a_peel_that_fails_is_named_and_loses_no_other():
    def flawed(k):
        return {2: lambda: 1 / 0, 3: lambda: unfit(3), 4: lambda: "model"}.get(
            k, lambda: build(k)
        )()

    with pytest.warns(rl.ConvergenceWarning, match="Peel 2 is left out: ZeroDivisionError"):
        found = rl.retrospective(flawed, which="total")
    assert list(found.failures) == [2, 3, 4] and "never uses unused" in found.failures[3]
    assert "must return a Model" in found.failures[4] and "over 2 of 5 peels" in repr(found)
    assert found.fits[2] is None and found.table["peel"].tolist() == [1, 5]
    assert found.rho["total"] == pytest.approx(found.table["relative"].mean())


def test_there_is_no_rho_if_the_full_fit_fails():
    with pytest.warns(rl.ConvergenceWarning, match="The full fit failed"):
        found = rl.retrospective(lambda k: build(k) if k else unfit(0), 1, which="total")
    assert np.isnan(found.rho["total"]) and found.fits[1].converged


def test_a_function_that_drops_nothing_is_noticed():
    with pytest.warns(rl.ConvergenceWarning) as said:
        rl.retrospective(lambda _: build(0, False), 2, which="total")
    assert "No observation is left out of peel 1 and 2" in str(said[0].message)
    assert "No axis of total shrinks" in str(said[1].message)


def test_a_mistake_is_named():
    with pytest.raises(rl.ModelError, match="takes a function first"):
        rl.retrospective(build(0), which="total")
    with pytest.raises(rl.ModelError, match="nothing named 'ssb'"):
        rl.retrospective(build, which="ssb")

    def silent(p, y):
        return rl.latent(p.x, dist.Normal(p.mean, np.exp(p.log_sd))) + rl.observe(
            "y", y, dist.Normal(p.x, 0.1)
        )

    with pytest.raises(rl.ModelError, match="peel 1 has no total"):
        quietly(
            rl.retrospective,
            lambda k: build(k, False).replace(nll=silent if k else nll),
            1,
            which="total",
        )


def forecasting(y, labelled=True):
    """With two more years of states than of observations."""

    def own(p, y):
        rl.report(total=np.exp(p.x).sum(axis=0))
        process = rl.latent(p.x - p.mean, dist.AR1(0.8, np.exp(p.log_sd)))
        return process + rl.observe("y", y, dist.Normal(p.x[:, :-2], 0.4))

    labels = {"total": range(1981, 2023)} | ({"y": [None, YEARS]} if labelled else {})
    return rl.Model(
        own, {"mean": 0, "log_sd": 0, "x": np.zeros((2, 42))}, y, random=["x"], labels=labels
    )


def test_masks_end_a_peel_at_its_own_year_whatever_lies_ahead_or_is_missing():
    def masked(model):
        return rl.retrospective(lambda k: model.without("y", 2020 - k < YEARS), 3, which="total")

    assert masked(forecasting(Y)).rho["total"] == pytest.approx(by_hand("total"), abs=1e-6)
    gapped = masked(forecasting(np.where(YEARS == 2018, np.nan, Y)))
    assert gapped.table.index.tolist() == ["total[2019]", "total[2018]", "total[2017]"]
    with pytest.warns(rl.ConvergenceWarning, match="Give the observations their years"):
        masked(forecasting(Y, labelled=False))


def test_a_peel_that_drops_only_years_with_no_data_is_noticed():
    with pytest.warns(rl.ConvergenceWarning, match="No observation is left out of peel 1,"):
        rl.retrospective(lambda k: build(k).without("y", YEARS[: 40 - k] == 2020), 2, which="total")
