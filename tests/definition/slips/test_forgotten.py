import numpy as np
import pytest

import relaplace as rl
from relaplace import dist
from tests.examples import counts_model, quietly

N = dist.Normal
RNG, GROUP = np.random.default_rng(0), np.arange(48) % 8
X = RNG.normal(size=(48, 8))
Y = 3 + RNG.normal(size=8)[GROUP] + RNG.normal(0, 0.5, 48)


def model_of(effect, size, random=()):
    def nll(p, _):
        cost, shift = effect(p)
        others = rl.latent(p.v, N(0, 0.3))
        return cost + others + rl.observe("y", Y, N(p.mean + shift + p.v[GROUP // 2], 0.5))

    start = {"mean": 0, "s": 0, "u": np.zeros(size), "v": np.zeros(4)}
    return rl.Model(nll, start, random=["v", *random])


FORGOTTEN = {
    "estimated sd": (lambda p: (rl.latent(p.u, N(0, np.exp(p.s))), p.u[GROUP % 3]), 3),
    "known sd": (lambda p: (rl.latent(p.u, N(0, 0.4)), p.u[GROUP]), 8),
    "slopes": (lambda p: (rl.latent(p.u, N(0, 0.4)), p.u[GROUP] * X[:, 0]), 8),
    "indicators": (lambda p: (rl.latent(p.u, N(0, 0.4)), np.eye(8)[GROUP] @ p.u), 8),
    "not centred": (lambda p: (rl.latent(p.u, N(0, 1)), np.exp(p.s) * p.u[GROUP % 3]), 3),
    "scaled": (lambda p: (rl.latent(p.u / np.exp(p.s), N(0, 1)) + 8 * p.s, p.u[GROUP]), 8),
    "differences": (lambda p: (rl.latent(np.diff(p.u), N(0, 1)), p.u[GROUP]), 8),
    "loop": (
        lambda p: (sum(rl.latent(p.u[t], N(p.u[t - 1], 1)) for t in (1, 2)), p.u[GROUP % 3]),
        3,
    ),
    "ar1": (lambda p: (rl.latent(p.u, dist.AR1(0.5)), p.u[GROUP % 4]), 4),
}
PRIORS = {
    "scalar": (lambda p: (rl.latent(p.s, N(0, 1)), p.s * X[:, 0]), 0),
    "of a function": (lambda p: (rl.latent(np.exp(p.s), dist.Gamma(2, rate=1)), p.s * X[:, 0]), 0),
    "a few": (lambda p: (rl.latent(p.u, N(0, 1)), p.u[0] * X[:, 0] + p.u[1] * X[:, 1]), 2),
    "coefficients": (lambda p: (rl.latent(p.u, N(0, 10)), X @ p.u), 8),
}


@pytest.mark.parametrize("name", FORGOTTEN)
def test_an_effect_left_out_of_random_is_named(name):
    slips = model_of(*FORGOTTEN[name])._compiled.slips
    assert [(each.kind, each.names) for each in slips] == [("not_random", ["u"])]
    assert not model_of(*FORGOTTEN[name], ["u"])._compiled.slips


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_on_fixed_effects_is_no_slip(name):
    assert not model_of(*PRIORS[name])._compiled.slips


def test_a_slip_is_a_problem_of_a_fit_that_still_converges():
    def nll(p, _):
        return rl.latent(p.u, N(3, 1)) + rl.observe("y", Y, N(p.u[GROUP], 0.5))

    with pytest.warns(
        rl.ConvergenceWarning, match="u is given to rl.latent but is not in `random`"
    ):
        fit = rl.Model(nll, {"u": np.zeros(8)}).fit()
    assert fit.converged and [each.kind for each in fit.problems] == ["not_random"]
    assert not rl.Model(nll, {"u": np.zeros(8)}, frozen="u").fit().problems


def test_the_slip_is_named_when_the_sd_is_frozen():
    model = counts_model(frozen=["log_sd"]).replace(random=[])
    assert [problem.kind for problem in quietly(model.fit).problems] == ["not_random"]
