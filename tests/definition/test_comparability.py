import pickle
from pathlib import Path

import numpy as np
import pytest

import relaplace as rl
from relaplace import dist
from tests.examples import quietly
from tests.fixtures import released

N, FIXTURES = dist.Normal, Path(__file__).parents[1] / "fixtures"
RNG, GROUP = np.random.default_rng(0), np.arange(40) % 8
X = np.c_[np.ones(40), RNG.normal(size=(40, 2))]
Y = 9 + X[:, 1] + RNG.normal(size=8)[GROUP] + RNG.normal(0, 0.5, 40)


def fit_of(y=Y, columns=(0, 1), reml=False, effect="latent", rows=slice(None), names="yb"):
    y, x, group = y[rows], X[rows][:, columns], GROUP[rows]

    def nll(p, _):
        mean, spread = x @ p[names[1]], N(0, np.exp(p.s[1]))
        if effect == "centred":
            cost, mean = rl.latent(p.u, N(X[:8, columns] @ p.b, spread.sd)), p.u[group]
        elif effect:
            cost = rl.latent(p.u, spread) if effect == "latent" else -spread.logpdf(p.u).sum()
            mean = mean + p.u[group]
        return (cost if effect else 0) + rl.observe(names[0], y, N(mean, np.exp(p.s[0])))

    start = {names[1]: np.zeros(len(columns)), "s": [0, 0], "u": np.zeros(8)}
    frozen = {} if effect else {"u": True, "s": [False, True]}
    random = ["u"] * bool(effect) + [names[1]] * reml
    return quietly(rl.Model(nll, start, random=random, frozen=frozen).fit)


def in_every_form(fits, folder):
    for k, fit in enumerate(fits):
        fit.save(folder / f"{k}.json")
    loaded = [rl.load(folder / f"{k}.json") for k in range(len(fits))]
    return fits, loaded, [pickle.loads(pickle.dumps(fits[0])), loaded[1]]


REML, CENTRED = {"reml": True}, {"reml": True, "effect": "centred"}


@pytest.mark.parametrize(
    ("one", "other", "message"),
    [
        ({}, {"rows": slice(30)}, "30 and 40 observations"),
        ({}, {"y": np.where(GROUP == 0, np.nan, Y)}, "35 and 40 observations"),
        ({}, {"y": np.log(Y)}, "different data"),
        ({}, {"y": Y + 1e-4 * (np.arange(40) == 7)}, "different data"),
        ({}, REML, "integrates out b.*REML"),
        ({}, REML | {"names": "yc"}, "integrates out c.*REML"),
        (CENTRED, {"effect": "centred"}, "integrates out b.*REML"),
        (REML, REML | {"columns": (0, 1, 2)}, "different coefficients"),
        (REML, REML | {"columns": (0, 2)}, "different coefficients"),
        (CENTRED, CENTRED | {"columns": (0, 2)}, "different coefficients"),
    ],
)
def test_fits_of_different_things_are_not_ranked(one, other, message, tmp_path):
    for fits in in_every_form([fit_of(**one), fit_of(**other)], tmp_path):
        with pytest.warns(rl.ConvergenceWarning, match=message):
            assert rl.compare(fits)["delta_aic"].isna().all()


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ({}, {"rows": RNG.permutation(40), "names": "zc", "y": np.exp(np.log(Y))}),
        ({}, {"effect": None}),
        ({"effect": "bare"}, {"effect": None, "columns": (0,)}),
        (REML, REML | {"effect": None}),
        (REML, REML | {"rows": RNG.permutation(40), "names": "zc", "columns": (1, 0)}),
    ],
)
def test_fits_of_the_same_thing_are_ranked(one, other, tmp_path):
    for fits in in_every_form([fit_of(**one), fit_of(**other)], tmp_path):
        aic = np.array([fit.aic for fit in fits])
        np.testing.assert_allclose(rl.compare(fits)["delta_aic"], aic - aic.min())


def test_a_walk_with_a_free_start_is_not_reml():
    def fit_with(process):
        def nll(p, _):
            return process(p.x) + rl.observe("y", Y, N(p.x, np.exp(p.s)))

        return rl.Model(nll, {"s": 0, "x": Y}, random="x").fit()

    fits = [
        fit_with(lambda x: rl.latent(x[1:], N(x[:-1], 1))),
        fit_with(lambda x: rl.latent(x, N(9, 1))),
    ]
    assert rl.compare(fits)["delta_aic"].min() == 0


def test_a_file_of_version_1_shows_reml_by_its_names():
    old = rl.load(FIXTURES / "fit_version_1.json")
    assert rl.compare([old, old])["delta_aic"].tolist() == [0, 0]
    with pytest.warns(rl.ConvergenceWarning, match="integrates out b.*REML"):
        rl.compare([old, fit_of(reml=True)])


def test_an_old_pickle_is_compared_by_its_model_if_that_opens(monkeypatch):
    content, other = (FIXTURES / "fit_a81e1b4.pickle").read_bytes(), fit_of()
    with pytest.warns(rl.ConvergenceWarning, match="30 and 40 observations"):
        rl.compare([pickle.loads(content), other])
    monkeypatch.delattr(released, "nll")
    old = pickle.loads(content)
    assert rl.compare([old, old])["delta_aic"].tolist() == [0, 0]
    with pytest.raises(rl.ModelError, match="cannot be opened here"):
        rl.simulate(old)
