"""Quadrature and importance sampling: their values, their gradients, and what they say."""

import pickle

import numpy as np
import pytest
from scipy import integrate, sparse, special, stats

import relaplace as rl
from relaplace import dist
from relaplace.model import compiled_of
from tests.helpers import central_differences
from validation.integrals import agreement, models

N = dist.Normal
RNG = np.random.default_rng(0)
GROUP, X = np.repeat(np.arange(6), 3), RNG.normal(size=18)
Y, Z = RNG.integers(2, size=18), np.eye(6)[GROUP]
PAIRS = {key: x[:200] if np.ndim(x) else x for key, x in models.grouped_data("pairs").items()}
BOTH = [{"integrate": "quadrature"}, {"integrate": "importance", "points": 4000}]


def outcomes(line):
    return -dist.Binomial(1, logit=line).logpdf(Y)


def prior(p):
    return -N(0, np.exp(p.s)).logpdf(p.u).sum()


def in_a_loop(p, _):
    total = 0
    for k in range(6):
        total -= (
            N(0, np.exp(p.s)).logpdf(p.u[k]) - outcomes(p.a * X + p.u[k])[3 * k : 3 * k + 3].sum()
        )
    return total


def in_bare_arithmetic(p, _):
    line, constant = p.a * X + Z @ p.u, 6 * p.s + 3 * np.log(2 * np.pi)
    return np.logaddexp(0, line).sum() - Y @ line + p.u @ p.u / np.exp(2 * p.s) / 2 + constant


def by_a_root(p, _):
    line = rl.root(lambda x: np.sinh(x) - np.sinh(p.u), np.zeros(6))[GROUP]
    return prior(p) + outcomes(p.a * X + line).sum()


SPELLINGS = [
    lambda p, _: prior(p) + outcomes(p.a * X + p.u[GROUP]).sum(),
    lambda p, _: prior(p) + outcomes(p.a * X + sparse.csr_array(Z) @ p.u).mean() * 18,
    lambda p, _: np.where(p.s < 9, prior(p), np.nan) + outcomes(p.a * X + Z @ p.u).sum(),
    lambda p, _: (
        outcomes(p.a * X + Z @ p.u).sum()
        - dist.GMRF(np.exp(-2 * p.s) * sparse.eye_array(6)).logpdf(p.u)
    ),
    in_a_loop,
    in_bare_arithmetic,
    by_a_root,
]


def small(nll, **options):
    return rl.Model(nll, {"a": 0, "s": 0, "u": np.zeros(6)}, random=["u"], **options)


@pytest.mark.parametrize("nll", SPELLINGS)
def test_blocks_are_found_however_the_model_is_written(nll):
    def exact(theta):
        def density(u):
            chances = special.expit((2 * Y - 1) * (theta[0] * X + u))
            return chances.reshape(6, 3).prod(axis=1) * stats.norm.pdf(u, 0, np.exp(theta[1]))

        return -np.log(
            integrate.fixed_quad(lambda u: np.transpose([*map(density, u)]), -18, 18, n=200)[0]
        ).sum()

    model, theta = small(nll, integrate="quadrature"), np.array([0.7, 0.6])
    assert model.objective(theta) == pytest.approx(exact(theta), abs=1e-8)
    np.testing.assert_allclose(model.gradient(theta), central_differences(exact, theta), atol=1e-6)


def mixed_sizes(p, _):
    """Blocks of one, two and three."""
    line = p.a * X + p.u[GROUP] + 0.7 * p.u[np.array([0, 2, 1, 4, 5, 3])[GROUP]] * X
    return prior(p) + outcomes(line).sum()


@pytest.mark.parametrize(
    "model",
    [
        lambda: small(mixed_sizes, integrate="quadrature", points=3),
        lambda: small(mixed_sizes, integrate="quadrature", points=4),
        lambda: small(mixed_sizes, integrate="importance", points=5),
        lambda: models.grouped(models.grouped_data("counts"), integrate="quadrature", points=3),
        lambda: models.slopes(models.slopes_data(), integrate="importance", points=20),
        lambda: models.series(models.series_data(0), integrate="importance", points=300),
    ],
)
def test_the_gradient_is_exact_even_for_a_rough_rule(model):
    theta = (model := model()).start + 0.4
    differences = central_differences(model.objective, theta)
    np.testing.assert_allclose(model.gradient(theta), differences, rtol=1e-7, atol=1e-7)
    assert rl.check_derivatives(model).ok


def test_blocks_of_several_sizes_give_one_answer_by_both_integrals():
    found = [small(mixed_sizes, **each).objective([0.5, 0.5]) for each in ({}, *BOTH)]
    assert abs(found[2] - found[1]) < 0.01 < 0.1 < abs(found[0] - found[1])


@pytest.mark.parametrize("options", [*BOTH, {"integrate": "quadrature", "points": 2}])
def test_all_integrals_agree_on_a_gaussian_model(options):
    def nll(p, _):
        return prior(p) + rl.observe("y", GROUP + X, N(p.a + p.u[GROUP], 0.8))

    plain, other = small(nll).fit(), small(nll, **options).fit()
    assert other.nll == pytest.approx(plain.nll, abs=1e-11) and other.integral.error < 1e-11
    np.testing.assert_allclose(other.summary(), plain.summary(), atol=1e-5)


def test_one_node_is_laplace():
    one = models.grouped(PAIRS, integrate="quadrature", points=1).fit()
    assert one.nll == models.grouped(PAIRS).fit().nll and one.integral.method == "laplace"


@pytest.mark.parametrize(
    "check",
    [
        lambda: agreement.lme4("pairs"),
        lambda: agreement.lme4("counts"),
        agreement.pairs,
        lambda: agreement.series(1),
    ],
)
def test_the_answers_are_those_of_lme4_and_of_a_grid(check):
    assert check().mismatches == []


def test_correlated_slopes_give_the_integral_on_a_grid():
    data, theta = models.slopes_data(20), np.array([0.3, 0.6, 0.5, 0.2, 0.4])
    found = models.slopes(data, integrate="quadrature").objective(theta)
    assert found == pytest.approx(models.exact_slopes(theta, data), abs=1e-5)


def test_raw_years_and_a_variance_of_zero_are_treated_as_under_laplace():
    def nll(p, d):
        line = p.b[0] + p.b[1] * d["year"] + p.b[2] * d["year"] ** 2 + p.u[PAIRS["group"]]
        return prior(p) + rl.observe("y", d["y"], dist.Binomial(1, logit=line))

    def fit(**data):
        start = {"b": np.zeros(3), "s": 0, "u": np.zeros(100)}
        return rl.Model(nll, start, data, random=["u"], integrate="quadrature").fit()

    raw, centred = (
        fit(y=PAIRS["y"], year=shift + np.rint(3 * PAIRS["x"][:, 0])) for shift in (2000, 0)
    )
    assert raw.nll == pytest.approx(centred.nll, abs=1e-6) and raw.integral.points == 41
    with pytest.warns(rl.ConvergenceWarning, match="s is heading to −∞"):
        assert fit(y=np.arange(200) % 2, year=PAIRS["x"][:, 0]).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"integrate": "quadrature", "points": 2},
            r"2 nodes is not accurate.*5 would move.*log_sd",
        ),
        (
            {"integrate": "importance", "points": 200},
            "Monte Carlo error moves.*Raise points to about",
        ),
        ({"integrate": "importance", "points": 1}, "Of its 2 draws"),
    ],
)
def test_too_few_points_are_a_problem(options, message):
    with pytest.warns(rl.ConvergenceWarning, match=message):
        fit = models.grouped(PAIRS, **options).fit()
    assert "integral" in [problem.kind for problem in fit.problems]


def test_the_monte_carlo_error_is_the_spread_over_other_draws():
    """Reordering the groups gives each of them other draws."""
    fits, rng = [], np.random.default_rng(0)
    for _ in range(12):
        rows = (2 * rng.permutation(100)[:, None] + [0, 1]).ravel()
        data = PAIRS | {"x": PAIRS["x"][rows], "y": PAIRS["y"][rows]}
        with pytest.warns(rl.ConvergenceWarning):
            fits.append(models.grouped(data, integrate="importance", points=200).fit())
    error, shift = np.mean([fit.integral[2:4] for fit in fits], axis=0)
    assert 0.5 < np.std([fit.nll for fit in fits]) / error < 1.6
    assert (
        0.5 < np.std([fit.estimate["log_sd"] for fit in fits]) / fits[0].se["log_sd"] / shift < 1.6
    )


@pytest.mark.parametrize("options", BOTH)
def test_where_the_objective_is_not_defined_the_density_is_zero(options):
    def nll(p, _):
        return (p.u - 2 * np.log(p.u)).sum() * np.exp(p.a) + 50 * p.a**2

    model = rl.Model(nll, {"a": 0, "u": np.ones(2)}, random=["u"], **options)
    assert model.objective([0.0]) == pytest.approx(-2 * np.log(2), abs=0.05)
    with pytest.warns(rl.ConvergenceWarning, match="NaN over about"):
        model.fit()


def test_a_model_that_is_undefined_at_every_node_says_so():
    def nll(p, _):
        return p.a**2 + p.u**2 + 1e-9 * np.sqrt(0.01 - p.u**2)

    with pytest.warns(rl.ConvergenceWarning, match="not finite at the integral's nodes"):
        fit = rl.Model(nll, {"a": 1, "u": 0}, random=["u"], integrate="quadrature", points=2).fit()
    assert not fit.converged


def test_an_effect_that_is_never_used_is_left_out():
    def nll(p, _):
        return SPELLINGS[0](p, _)

    start = {"a": 0, "s": 0, "u": np.zeros(6), "v": 0}
    model = rl.Model(nll, start, random=["u", "v"], integrate="quadrature")
    assert model.objective([1, 1]) == pytest.approx(
        small(nll, integrate="quadrature").objective([1, 1])
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: models.series(Y, integrate="quadrature"),
            r'18 are linked in one: u\[0\].*8 more.\nUse integrate="importance"',
        ),
        (
            lambda: models.grouped(PAIRS, integrate="quadrature").replace(random=["u", "beta"]),
            r"(?s)beta\[0\].*u\[0\].*REML",
        ),
        (
            lambda: small(
                lambda p, _: prior(p) + np.where(p.u.sum() > 0, p.a, 0), integrate="quadrature"
            ),
            "6 are linked",
        ),
        (lambda: small(in_a_loop, integrate="quadratur"), "Did you mean 'quadrature'"),
        (lambda: small(in_a_loop, points=5), "has none to choose"),
        (lambda: small(in_a_loop, integrate="quadrature", points=0), "from 1 to 150"),
        (lambda: small(in_a_loop, integrate="importance", points=2.5), "whole number of draws"),
        (
            lambda: models.grouped(
                models.grouped_data("counts"), integrate="importance", points=10**7
            ),
            "fewer points",
        ),
    ],
)
def test_a_mistake_is_named(build, message):
    with pytest.raises(rl.ModelError, match=message):
        build()


def test_a_large_model_is_swept_by_tiles():
    program = compiled_of(
        models.grouped(models.grouped_data("binary"), integrate="quadrature")
    ).joint.integrator.program
    assert len(program.code.coef) < 100 < program.tiles.terms


@pytest.fixture(scope="module")
def fit():
    return models.grouped(PAIRS, integrate="quadrature", points=15).fit()


def test_a_profile_is_of_the_chosen_integral(fit):
    profile = rl.profile(fit, "log_sd", level=0.95)
    held = fit.model.replace(
        parameters={**fit.estimate, "log_sd": profile.interval()[0]}, frozen=["log_sd"]
    )
    assert 2 * (held.fit().nll - fit.nll) == pytest.approx(3.8415, abs=2e-3)
    assert "by quadrature with 15 nodes" in repr(profile)


def test_a_fit_keeps_its_integral_when_it_is_saved_pickled_or_varied(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit.json")
    assert "By quadrature with 15 nodes" in repr(fit) == repr(rl.load(tmp_path / "fit.json"))
    pickled, theta = pickle.dumps(fit), fit.summary("fixed")["estimate"]
    assert pickle.loads(pickled).model.objective(theta) == pytest.approx(fit.nll, abs=1e-9)
    monkeypatch.setattr("relaplace.support.release.fingerprint", lambda: "another")
    assert pickle.loads(pickled).model.objective(theta) == pytest.approx(fit.nll, abs=1e-9)
    assert fit.model.without("y", np.arange(200) < 2).fit().integral.points == 15
    assert fit.model.replace(integrate="laplace").fit().integral.points is None


def test_fits_by_different_integrals_are_not_ranked(fit):
    plain = fit.model.replace(random=[], frozen=["u", "log_sd"]).fit()
    table = rl.compare([plain, fit, fit.model.replace(points=None).fit()])
    assert list(table["integral"]) == ["none", "quadrature 15", "quadrature 41"]
    assert table["delta_aic"].notna().all()
    with pytest.warns(
        rl.ConvergenceWarning, match="different integrals, quadrature.*and the Laplace"
    ):
        table = rl.compare([fit, models.grouped(PAIRS).fit()], test=True)
    assert table["delta_aic"].isna().all() and table["p"].isna().all()


def test_the_marginal_sampler_follows_the_chosen_integral(fit):
    with pytest.warns(rl.ConvergenceWarning):
        posterior = rl.sample(fit, draws=5, chains=1, warmup=10, seed=0, max_depth=3)
    thetas = np.column_stack([posterior.draws[name][0] for name in ("beta", "log_sd")])
    np.testing.assert_allclose(
        posterior.stats["lp"][0] + [*map(fit.model.objective, thetas)],
        np.mean(posterior.stats["lp"][0] + [*map(fit.model.objective, thetas)]),
        atol=1e-3,
    )
    assert "by quadrature" in repr(posterior)


@pytest.mark.parametrize("options", BOTH)
def test_a_mirror_mode_that_no_node_reaches_is_named(options):
    """Each effect shows only by its square, so the integral lacks the prior's mass at −u."""
    u = np.random.default_rng(0).uniform(1, 3, 40)

    def nll(p, _):
        return rl.latent(p.u, N(1, 2)) + rl.observe("y", u**2, N(p.u**2, 0.1)) + p.a**2

    lacking = np.logaddexp(0, stats.norm.logpdf(-u, 1, 2) - stats.norm.logpdf(u, 1, 2)).sum()
    with pytest.warns(rl.ConvergenceWarning, match=f"another mode.* by about {lacking:.2g},"):
        rl.Model(nll, {"a": 0, "u": u}, random=["u"], **options).fit()
