"""A user's own densities, written carelessly, beside ours for the same distributions."""

import collections
import dataclasses
import pickle

import numpy as np
import pytest
from scipy import special, stats

import relaplace as rl
from relaplace import dist
from tests.examples import quietly


class Normal(dist.Distribution):
    def __init__(self, mean, sd):
        self.mean, self.sd = mean, sd

    def logpdf(self, x):
        return -0.5 * ((x - self.mean) / self.sd) ** 2 - np.log(self.sd * np.sqrt(2 * np.pi))

    def cdf(self, x):
        return special.ndtr((x - self.mean) / self.sd)

    def sample(self, rng, size):
        return rng.normal(self.mean, self.sd, size)


@dataclasses.dataclass(frozen=True)
class Exponential(dist.Distribution):
    rate: float

    def logpdf(self, x):
        return np.log(self.rate) - self.rate * x

    def cdf(self, x):
        return 1 - np.exp(-self.rate * x)


class Geometric(Exponential):
    def logpdf(self, x):
        return np.log(-np.expm1(-self.rate)) - self.rate * x

    def cdf(self, x):
        return 1 - np.exp(-self.rate * (x + 1))


class Count(Geometric):
    discrete, support = True, (0, np.inf)


class FromOne(dist.Distribution):
    """Its formulas give a mass at zero, and a negative cdf below that."""

    __slots__ = ("parts",)
    discrete, support = True, (1, np.inf)

    def __init__(self, rate):
        self.parts = collections.namedtuple("Parts", "inner")(Geometric(rate))

    def logpdf(self, x):
        return self.parts.inner.logpdf(x - 1)

    def cdf(self, x):
        return self.parts.inner.cdf(x - 1)


class Positive(Exponential):
    discrete, support = False, (0, np.inf)

    def cdf(self, x):
        return stats.expon.cdf(x * self.rate)


@dataclasses.dataclass(slots=True)
class Bernoulli(dist.Distribution):
    p: float

    def logpdf(self, x):
        return x * np.log(self.p) + (1 - x) * np.log1p(-self.p)

    def cdf(self, x):
        return np.where(x < 1, 1 - self.p, 1)


class Twin(dist.Distribution):
    """One of ours, with nothing to show what it is but its public methods."""

    def __init__(self, inner):
        self.parts = {"inner": [inner], "note": "not a number"}

    def logpdf(self, x):
        return self.parts["inner"][0].logpdf(x)

    def cdf(self, x):
        return self.parts["inner"][0].cdf(x)

    def sample(self, rng, size):
        return self.parts["inner"][0].sample(rng, size)


class Shifted(Exponential):
    def logpdf(self, x):
        return super().logpdf(x - 5)

    def cdf(self, x):
        return super().cdf(x - 5)


def geometric(eta):
    return dist.NegativeBinomial(1 / np.expm1(np.exp(-eta)), 1.0)


PAIRS = {
    "normal": (lambda x: Normal(x, 0.3), lambda x: dist.Normal(x, 0.3)),
    "narrow": (lambda x: Normal(x, 0.01), lambda x: dist.Normal(x, 0.01)),
    "large": (lambda x: Normal(1e7 * x, 3e6), lambda x: dist.Normal(1e7 * x, 3e6)),
    "exponential": (lambda x: Exponential(np.exp(-x)), lambda x: dist.Exponential(np.exp(-x))),
    "shifted": (
        lambda x: Shifted(np.exp(-x)),
        lambda x: dist.Truncated(dist.Exponential(np.exp(-x)), 5),
    ),
    "geometric": (lambda x: Geometric(np.exp(-x)), geometric),
    "truncated": (
        lambda x: dist.Truncated(Count(np.exp(-x)), 1, 9),
        lambda x: dist.Truncated(geometric(x), 1, 9),
    ),
    "below its support": (
        lambda x: dist.Truncated(FromOne(np.exp(-x)), 0, 9),
        lambda x: dist.Truncated(geometric(x), 1, 9),
    ),
    "count hurdle": (
        lambda x: dist.ZeroInflated(FromOne(np.exp(-x)), 0.3),
        lambda x: dist.ZeroInflated(dist.Truncated(geometric(x), 1), 0.3),
    ),
    "delta": (
        lambda x: dist.ZeroInflated(Positive(np.exp(-x)), 0.3),
        lambda x: dist.ZeroInflated(dist.Exponential(np.exp(-x)), 0.3),
    ),
    "bernoulli": (lambda x: Bernoulli(special.expit(x)), lambda x: dist.Binomial(1, logit=x)),
    "inflated": (
        lambda x: dist.ZeroInflated(Count(np.exp(-x)), 0.3),
        lambda x: dist.ZeroInflated(geometric(x), 0.3),
    ),
}
for name, ours in {
    "poisson": lambda x: dist.Poisson(log_mean=x),
    "binomial": lambda x: dist.Binomial(3, logit=x),
    "positive": lambda x: dist.Truncated(dist.Poisson(log_mean=x), 1),
    "beta": lambda x: dist.Beta(np.exp(x), 2.0),
    "lognormal": lambda x: dist.LogNormal(x - 15, 0.3),
    "hurdle": lambda x: dist.ZeroInflated(dist.LogNormal(x, 0.5), 0.3),
}.items():
    PAIRS[name] = (lambda x, ours=ours: Twin(ours(x))), ours


def fit_of(family, y, *, states=True, loop=False):
    def nll(p, y):
        eta = p.mu + (p.u if states else np.linspace(-1, 1, len(y)))
        cost = rl.latent(p.u, dist.AR1(0.7, 0.8)) if states else 0.0
        if loop:
            return cost + sum(rl.observe("y", y[t], family(eta[t])) for t in range(len(y)))
        return cost + rl.observe("y", y, family(eta))

    start = {"mu": 0.5} | ({"u": np.zeros(len(y))} if states else {})
    return quietly(rl.Model(nll, start, y, random=["u"] * states).fit)


def data_of(family):
    rng = np.random.default_rng(1)
    y = family(1 + dist.AR1(0.7, 0.8).sample(rng, 12)).sample(rng).astype(float)
    return np.where(np.isin(np.arange(12), [0, 5]), np.nan, y)


@pytest.mark.parametrize(("states", "loop"), [(True, False), (True, True), (False, False)])
@pytest.mark.parametrize("name", PAIRS)
def test_the_fit_and_its_residuals_are_those_of_our_own_density(name, states, loop):
    y = data_of(PAIRS[name][1])
    own, ours = (fit_of(family, y, states=states, loop=loop) for family in PAIRS[name])
    assert own.nll == pytest.approx(ours.nll) and own.problems == ours.problems
    found, expected = (rl.residuals(each, "y", 0) for each in (own, ours))
    judged = ~(abs(expected) > 6)  # beyond that, one minus a cdf has no digits
    np.testing.assert_allclose(found[judged], expected[judged], atol=2e-3)


class TwoModes(Normal):
    def logpdf(self, x):
        return np.logaddexp(*(Normal.logpdf(self, x - gap) for gap in (0, 20))) - np.log(2)

    def cdf(self, x):
        return (Normal.cdf(self, x) + Normal.cdf(self, x - 20)) / 2


def test_residuals_cross_a_deep_trough_between_modes():
    def nll(p, y):
        return rl.latent(p.u, dist.Normal(0, 0.5)) + rl.observe("y", y, TwoModes(p.m + p.u, 1.0))

    y = np.array([-1.0, 0.4, 19.0, 21.5, 1.2])
    fit = rl.Model(nll, {"m": 0.0, "u": np.zeros(5)}, y, random=["u"]).fit()
    exact = special.ndtri(TwoModes(fit.estimate["m"], np.hypot(1, 0.5)).cdf(y))
    np.testing.assert_allclose(rl.residuals(fit, "y"), exact, atol=2e-3)


def test_a_value_below_the_support_is_refused_or_gets_no_residual():
    with pytest.raises(rl.ModelError, match="outside the support of FromOne"):
        fit_of(lambda x: FromOne(np.exp(x)), np.array([2.0, 0.0]))
    fit = fit_of(lambda x: Shifted(np.exp(x)), np.array([7.0, 4.9, 9.0]), states=False)
    with pytest.warns(rl.ConvergenceWarning, match="1 of the values"):
        assert np.isnan(rl.residuals(fit, "y")).tolist() == [False, True, False]


def test_a_missing_value_never_reaches_the_formula():
    class Categorical(Exponential):
        def logpdf(self, x):
            return special.log_softmax(self.rate)[x.astype(int)]

    def nll(p, y):
        return rl.observe("y", y, Categorical(np.append(0.0, p.a)))

    fit = rl.Model(nll, {"a": 0.0}, np.array([0, 1, np.nan, 1])).fit()
    assert fit.estimate["a"] == pytest.approx(np.log(2))


def test_parameters_in_slots_are_found():
    @dataclasses.dataclass(slots=True)
    class Slotted(dist.Distribution):
        mean: float
        sd: float
        logpdf, sample = Normal.logpdf, Normal.sample

    found, expected = (rl.simulate(walk(family).fit(), 0) for family in (Slotted, Normal))
    np.testing.assert_array_equal(found["x"], expected["x"])


def walk(family):
    def nll(p, y):
        steps = rl.latent(p.x[1:], family(0.8 * p.x[:-1], np.exp(p.log_sd)))
        return steps + rl.observe("y", y, family(p.x, 0.3))

    y = np.append(np.sin(np.arange(30) / 3), np.nan)
    return rl.Model(nll, {"log_sd": 0.0, "x": np.zeros(31)}, y, random=["x"])


def test_states_and_observations_are_simulated_in_turn():
    fit = pickle.loads(pickle.dumps(walk(Normal).fit()))
    runs = [rl.simulate(fit, seed) for seed in range(40)]
    x, y = (np.array([run[name] for run in runs]) for name in "xy")
    steps = (x[:, 1:] - 0.8 * x[:, :-1]) / np.exp(fit.estimate["log_sd"])
    for z in (steps, (y - x)[:, :-1] / 0.3):
        assert stats.kstest(z.ravel(), "norm").pvalue > 0.01
    assert np.isnan(y[:, -1]).all() and rl.check_laplace(fit, 30, 0).ok


def test_its_derivatives_agree_with_autograd():
    assert rl.check_derivatives(walk(Normal)).ok


def test_ours_are_built_on_the_same_class():
    classes = [x for name in dist.__all__ if isinstance(x := getattr(dist, name), type)]
    assert len(classes) > 20 and all(issubclass(each, dist.Distribution) for each in classes)


class Mixture(dist.Distribution):
    """Its parameters have an axis of their own, as long as the data."""

    def __init__(self, means, index):
        self.means, self.index = means, index

    def logpdf(self, x):
        return np.log(np.exp(dist.Normal(self.means[self.index], 1.0).logpdf(x[:, None])).mean(1))

    def sample(self, rng, size):
        return rng.normal(self.means[rng.choice(self.index, size)])


def test_parameters_that_are_not_one_a_value_stay_whole():
    def nll(p, y):
        return rl.observe("y", y, Mixture(p.m + np.array([0.0, 100.0, 200.0]), np.array([0, 2])))

    fit = rl.Model(nll, {"m": 0.0}, np.array([0.0, np.nan, 200.0])).fit()
    y = np.array([rl.simulate(fit, seed)["y"] for seed in range(30)])
    assert set(np.rint(y[:, 0] / 100)) == set(np.rint(y[:, 2] / 100)) == {0, 2}


def test_a_density_of_vectors_is_simulated_and_has_no_residuals():
    def nll(p, y):
        effects = Twin(dist.MultivariateNormal(p.m, np.array([[1.0, 0.9], [0.9, 1.0]])))
        return rl.latent(p.u, effects) + rl.observe("y", y, Twin(dist.MultivariateNormal(p.u, eye)))

    eye, y = np.eye(2), np.random.default_rng(0).normal(size=(300, 2))
    y[3] = np.nan
    fit = rl.Model(nll, {"m": [0, 0], "u": np.zeros((300, 2))}, y, random=["u"]).fit()
    drawn = rl.simulate(fit, 0)
    assert np.corrcoef(drawn["u"].T)[0, 1] == pytest.approx(0.9, abs=0.04)
    assert np.nanstd(drawn["y"] - drawn["u"]) == pytest.approx(1, abs=0.1)
    with pytest.raises(rl.ModelError, match="one at a time from this Twin"):
        rl.residuals(fit, "y")


def test_counts_that_may_be_negative_get_no_wrong_residuals():
    class Signed(Twin):
        def logpdf(self, x):
            return super().logpdf(x + 2)

        def cdf(self, x):
            return super().cdf(x + 2)

    fit = fit_of(lambda x: Signed(dist.Poisson(log_mean=x)), np.array([0.0, 1, 3, 2]))
    with pytest.warns(rl.ConvergenceWarning, match="4 of the values"):
        assert np.isnan(rl.residuals(fit, "y")).all()


def test_a_density_built_from_the_observations_is_not_simulated():
    def nll(p, y):
        return rl.observe("y", y[1:], Normal(p.phi * y[:-1], 1.0))

    with pytest.raises(rl.ModelError, match="built from the observed values"):
        rl.simulate(rl.Model(nll, {"phi": 0.0}, np.arange(9.0) % 4).fit())


class Far(Exponential):
    discrete, support = False, (0, np.inf)


class Careless(Normal):
    def sample(self, rng, size):
        return rng.normal()


class Bare(dist.Distribution):
    __init__, logpdf = Normal.__init__, Normal.logpdf


@pytest.mark.parametrize(
    ("family", "use", "message"),
    [
        (lambda x: Bare(x, 1.0), rl.simulate, "Bare has no method sample"),
        (lambda x: Bare(x, 1.0), lambda fit: rl.residuals(fit, "y"), "Bare has no method cdf"),
        (lambda x: Careless(x, 1.0), rl.simulate, r"gives shape \(\) for the size \(4,\)"),
        (lambda x: Normal(x[:, None], 1.0), None, r"Normal have shapes \(4, 1\)"),
        (lambda x: dist.Truncated(Normal(x, 1.0), 0), None, "which values Normal can take"),
        (lambda x: dist.Truncated(Far(500 + x), 0.05), None, "where 1 − cdf is lost"),
    ],
)
def test_what_it_lacks_is_named(family, use, message):
    with pytest.raises(rl.ModelError, match=message):
        use(fit_of(family, np.array([0.1, 1.0, 2.5, 0.7])))


def test_a_parameter_that_only_a_closure_holds_is_named():
    class Closed(dist.Distribution):
        def __init__(self, mean, sd):
            self.logpdf, self.sample = Normal(mean, sd).logpdf, Normal(mean, sd).sample

        logpdf = None

    with pytest.raises(rl.ModelError, match="not found among its attributes"):
        rl.simulate(walk(Closed).fit())
