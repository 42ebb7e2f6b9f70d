import itertools
import pickle
import subprocess
import sys
import textwrap
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import integrate, sparse, stats

import relaplace as rl
from relaplace import dist
from relaplace.support import workers
from relaplace_models import skate
from tests.examples import counts_model, linear_model, quietly, series

both = pytest.mark.parametrize("method", ["laplace", "joint"])
Y = np.array([2.1, -0.3, 1.4, 3.2, 0.8, 1.9])


def assert_recovers(posterior, name, mean, sd):
    """Within four Monte Carlo errors. That of an sd follows from the error of the mean square."""
    row = posterior.summary([name])
    assert (abs(row["mean"] - mean) < 4 * row["mcse"]).all(), row
    assert (abs(row["sd"] / sd - 1) < 4 * np.sqrt(1.5 / row["ess_tail"])).all(), row


def hierarchy(p, y):
    rl.report(total=p.u.sum())
    effects = rl.latent(p.u, dist.Normal(p.mu, 1.0)) + rl.observe("y", y, dist.Normal(p.u, 1.0))
    return effects - dist.Normal(0.0, 2.0).logpdf(p.mu)


def hierarchy_fit(y=Y, **options):
    return quietly(rl.Model(hierarchy, {"mu": 0.5, "u": 0 * y}, y, random=["u"], **options).fit)


@both
def test_a_conjugate_hierarchy_is_recovered_with_its_states_and_reports(method):
    posterior = rl.sample(hierarchy_fit(), method, seed=1, warmup=200)
    variance = 1 / (len(Y) / 2 + 1 / 4)
    mean = variance * Y.sum() / 2
    assert posterior.draws["u"].shape == (4, 1000, 6) and not posterior.divergences
    assert_recovers(posterior, "mu", mean, variance**0.5)
    assert_recovers(posterior, "u", (Y + mean) / 2, (0.5 + variance / 4) ** 0.5)
    assert_recovers(posterior, "total", (Y + mean).sum() / 2, (3 + 9 * variance) ** 0.5)


@both
@pytest.mark.parametrize("bounds", [(0, None), (0, 0.7), (None, -2.0)])
def test_a_parameter_with_mass_at_its_bound_is_flat_within_it(method, bounds):
    y, sd = -Y, (1 / (len(Y) / 2 + 1 / 4)) ** 0.5
    start = {"mu": -3.0 if bounds[0] is None else 0.5, "u": 0 * y}
    fit = quietly(rl.Model(hierarchy, start, y, random=["u"], bounds={"mu": bounds}).fit)
    assert "bound" in fit.problems[0]
    mean = sd**2 * y.sum() / 2
    low, high = (end if b is None else b for b, end in zip(bounds, (-np.inf, np.inf), strict=True))
    exact = stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)
    posterior = quietly(rl.sample, fit, method, 1000, 2, seed=2, warmup=150)
    assert_recovers(posterior, "mu", exact.mean(), exact.std())
    assert low <= posterior.draws["mu"].min() and posterior.draws["mu"].max() <= high


@both
def test_a_badly_scaled_correlated_gaussian_needs_few_steps(method):
    scales, centre = np.array([1e-6, 1.0, 1e6]), np.array([3e-6, -50.0, 2e7])
    correlation = np.array([[1, 0.999, -0.9], [0.999, 1, -0.9], [-0.9, -0.9, 1]])

    def nll(p, _):
        prior = dist.MultivariateNormal(0.0, correlation).logpdf((p.x - centre) / scales)
        return rl.latent(p.u, dist.Normal(1e6 * p.x[0], 1e-3)) - prior

    fit = rl.Model(nll, {"x": np.zeros(3), "u": 0.0}, random=["u"]).fit()
    posterior = rl.sample(fit, method, 1000, 2, seed=3, warmup=100)
    assert_recovers(posterior, "x", centre, scales)
    assert_recovers(posterior, "u", 3.0, 1.0)
    assert posterior.stats["n_steps"].mean() < 10


def test_a_rate_has_its_gamma_posterior():
    counts = np.array([0, 1, 0, 0])
    model = rl.Model(
        lambda p, y: rl.observe("y", y, dist.Poisson(p.rate)),
        {"rate": 1},
        counts,
        bounds={"rate": (0, None)},
    )
    draws = rl.sample(model.fit(), draws=5000, seed=4).draws["rate"]
    assert stats.kstest(draws[:, ::5].ravel(), stats.gamma(2, scale=1 / 4).cdf).pvalue > 0.01


def test_the_joint_method_is_exact_where_the_laplace_approximation_is_not():
    def nll(p, _):
        count = rl.observe("y", 0, dist.Poisson(log_mean=p.u))
        return count + rl.latent(p.u, dist.Normal(p.mu, 3.0)) + 50 * p.mu**2

    def moment(k):
        return integrate.quad(lambda u: u**k * np.exp(-np.exp(u) - u * u / 18.02), -30, 8)[0]

    fit, mean = rl.Model(nll, {"mu": 0, "u": 0}, random=["u"]).fit(), moment(1) / moment(0)
    sd = (moment(2) / moment(0) - mean**2) ** 0.5
    assert_recovers(quietly(rl.sample, fit, "joint", seed=5, target_accept=0.95), "u", mean, sd)
    assert rl.sample(fit, seed=5, warmup=100).draws["u"].mean() > mean + 0.5


def test_a_model_with_an_external_call_is_sampled_jointly():
    precision = sparse.diags_array([-0.4, 1.0, -0.4], offsets=[-1, 0, 1], shape=(6, 6))

    def nll(p, y):
        field = rl.latent(p.u, dist.GMRF(np.exp(p.log_tau) * precision))
        return field + rl.observe("y", y, dist.Normal(p.u, 0.5)) + 2 * p.log_tau**2

    model = rl.Model(nll, {"log_tau": 0, "u": 0 * Y}, Y, random=["u"])
    grid = np.linspace(-3, 2, 101)
    weights = np.exp([-model.objective([x]) for x in grid])
    mean = np.average(grid, weights=weights)
    posterior = quietly(rl.sample, model.fit(), "joint", 500, 2, seed=6, warmup=150)
    assert_recovers(
        posterior, "log_tau", mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5
    )


def test_a_ridge_that_only_the_bounds_close_is_sampled():
    bounds = {"a": (0, 1), "b": (0, 1)}
    model = rl.Model(lambda p, _: 200 * (p.a + p.b - 1) ** 2, {"a": 0.2, "b": 0.3}, bounds=bounds)
    posterior = quietly(rl.sample, quietly(model.fit), seed=7)
    a, b = np.meshgrid(*[np.linspace(0.0005, 0.9995, 1000)] * 2)
    variance = np.average((a - 0.5) ** 2, weights=np.exp(-200 * (a + b - 1) ** 2))
    assert_recovers(posterior, "a", 0.5, variance**0.5)


@pytest.mark.parametrize(("method", "random"), [("joint", "errors"), ("laplace", "states")])
def test_chains_leave_a_mode_with_every_process_sd_at_zero(method, random):
    fit = quietly(skate.build(skate.example(), "jags", random).fit)
    assert fit.estimate["sigma"].max() < 1e-3
    posterior = quietly(rl.sample, fit, method, 150, 1, seed=8, warmup=100)
    assert (posterior.draws["sigma"].mean(axis=(0, 1)) > 0.1).all()


def test_a_failed_inner_search_is_a_divergence():
    def nll(p, _):
        return 0.5 * p.a**2 + np.where(p.a < 1, 0.5, -0.5) * p.u**2

    fit = rl.Model(nll, {"a": 0.1, "u": 0.1}, random=["u"]).fit()
    with pytest.warns(rl.ConvergenceWarning) as caught:
        posterior = rl.sample(fit, draws=60, chains=1, seed=9, warmup=0)
    assert posterior.divergences and posterior.draws["a"].max() < 1
    assert any("diverged" in str(each.message) and " a (" in str(each.message) for each in caught)


def test_each_problem_is_a_warning_that_names_the_parameters():
    def nll(p, _):
        return 0.5 * p.fine**2 + 0.5 * p.x**2 + 5000 * (p.bent - p.x**2) ** 2

    fit = rl.Model(nll, {"fine": 1, "x": 0.1, "bent": 0}).fit()
    with pytest.warns(rl.ConvergenceWarning) as caught:
        posterior = rl.sample(fit, draws=200, seed=10, max_depth=3)
    messages = [str(each.message) for each in caught]
    assert messages == posterior.problems
    for words in ("tree depth", "R-hat", "effective sample size"):
        assert any(words in message and "bent" in message for message in messages), messages


@pytest.mark.parametrize("upper", [40_000, None])
def test_a_scale_that_is_flat_only_beside_zero_is_not_called_improper(upper):
    y, sd = 1000.0 * np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])

    def nll(p, _):
        schools = rl.latent(p.z, dist.Normal(0, 1))
        return schools + rl.observe("y", y, dist.Normal(p.m + p.t * p.z, sd))

    start, bounds = {"m": 0, "t": 1, "z": np.zeros(8)}, {"t": (0, upper)}
    fit = quietly(rl.Model(nll, start, random=["z"], bounds=bounds).fit)
    posterior = quietly(rl.sample, fit, "joint", draws=20, warmup=50, seed=0)
    assert "improper" not in [problem.kind for problem in posterior.problems]


def test_an_improper_posterior_is_refused_or_named():
    with pytest.raises(rl.ModelError, match="never uses b"):
        rl.sample(quietly(rl.Model(lambda p, _: p.a**2, {"a": 1, "b": 1}).fit))
    fit = quietly(rl.Model(lambda p, _: (p.a + p.b) ** 2, {"a": 1, "b": 1}).fit)
    problems = quietly(rl.sample, fit, draws=20, warmup=50, seed=0, max_depth=5).problems
    assert "improper: it is flat along a and b" in problems[0]


@both
def test_one_seed_gives_the_same_draws_for_any_workers(method):
    fit = counts_model().fit()

    def run(seed, **options):
        return quietly(rl.sample, fit, method, 30, 3, seed, warmup=60, **options).draws["u"]

    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(run(1), run(1, executor=pool))
    assert not np.array_equal(run(1)[0], run(1)[1]) and not np.array_equal(run(1), run(2))


def test_a_script_with_no_main_guard_samples_in_processes(tmp_path):
    script = """
        import os, warnings, numpy as np, autograd.numpy as anp, relaplace as rl
        from concurrent.futures import ThreadPoolExecutor
        print("started")
        warnings.simplefilter("ignore")
        rl.support.workers._WORTH_PROCESSES = 0.0
        sd = rl.external(lambda x: anp.exp(x))
        def nll(p, y):
            return p.a**2 + rl.latent(p.u, rl.dist.Normal(0, sd(p.a))) + ((p.u - y) ** 2).sum()
        fit = rl.Model(nll, {"a": 0, "u": np.zeros(3)}, np.arange(3), random=["u"]).fit()
        one, two = (
            rl.sample(fit, draws=100, warmup=100, seed=1, executor=each).draws["u"]
            for each in (None, ThreadPoolExecutor(1))
        )
        import loky
        print(np.array_equal(one, two), os.times().children_user > 0.1 or loky.cpu_count() < 2)
    """
    (path := tmp_path / "script.py").write_text(textwrap.dedent(script))
    done = subprocess.run([sys.executable, path], capture_output=True, text=True, timeout=200)
    assert done.stdout.split() == ["started", "True", "True"], done.stderr


def test_an_interruption_keeps_the_draws_so_far(monkeypatch):
    monkeypatch.setattr("relaplace.nuts.chain._LEG", 0.01)
    fit, advance = hierarchy_fit(), workers.Workers.advance
    whole = quietly(rl.sample, fit, draws=1500, chains=2, seed=1, warmup=0)

    def interrupted(self, count):
        advance(self, count)
        if self._done > 600:
            raise KeyboardInterrupt

    monkeypatch.setattr(workers.Workers, "advance", interrupted)
    part = quietly(rl.sample, fit, draws=1500, chains=2, seed=1, warmup=0)
    made = part.draws["mu"].shape[1]
    assert "interrupted" in part.problems[0] and 100 < made < 1500
    for chain in part.draws["mu"]:  # either may be left out, if it is far behind
        assert (chain == whole.draws["mu"][:, :made]).all(axis=1).any()


def test_progress_shows_the_time_remaining(capsys, monkeypatch):
    monkeypatch.setattr("tqdm.std.time", itertools.count(1, 0.2).__next__)  # however quick the run
    quietly(rl.sample, hierarchy_fit(), draws=400, chains=2, warmup=0, progress=True)
    assert "/800 [00:00<00:" in capsys.readouterr().err


@pytest.fixture(scope="module")
def posterior():
    model = linear_model(
        series(12),
        frozen=["phi", "log_survey_sd", "log_process_sd"],
        labels={"x": [range(2001, 2013)]},
    )
    return rl.sample(model.fit(), "joint", seed=1)


def test_the_summary_is_that_of_arviz(posterior):
    with warnings.catch_warnings(action="ignore"):
        import arviz

        data = posterior.to_arviz()
        theirs = arviz.summary(data, var_names=["x"], round_to="none")
    ours = posterior.summary(["x"]).rename(columns={"mcse": "mcse_mean"})
    assert list(ours.index) == list(theirs.index) and data.sample_stats["diverging"].shape == (
        4,
        1000,
    )
    for column in ("mean", "sd", "mcse_mean", "ess_bulk", "r_hat"):
        np.testing.assert_allclose(ours[column], theirs[column].astype(float), rtol=0.02)


def test_a_posterior_prints_and_pickles_with_its_frozen_values(posterior):
    assert (posterior.draws["phi"] == 0.5).all() and np.isnan(
        posterior.summary("phi")["r_hat"]
    ).all()
    assert "drift" in repr(posterior) and "<table>" in posterior._repr_html_()
    assert repr(pickle.loads(pickle.dumps(posterior))) == repr(posterior)


def test_geweke_scores_are_standard_normal_unless_the_chain_drifts(posterior):
    assert posterior.geweke("x").shape == (12, 4)
    draws = np.random.default_rng(0).standard_normal((300, 1, 1000))
    assert abs(rl.inference.posterior.mixing.geweke(draws).std() - 1) < 0.15
    assert (rl.inference.posterior.mixing.geweke(draws[:20] + np.linspace(2, 0, 1000)) > 3).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mcmc2"}, "laplace, joint"),
        ({"draws": 0}, "draws must be"),
        ({"chains": 1.5}, "chains must be"),
        ({"seed": "a"}, "seed must be"),
        ({"target_accept": 1}, "between 0 and 1"),
        ({"executor": 4}, "Executor"),
        ({"draws": 10**12}, "too large"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(rl.ModelError, match=message):
        rl.sample(hierarchy_fit(), **options)


def test_data_changed_since_the_fit_is_noticed():
    fit = hierarchy_fit(y := Y.copy())
    y[0] += 1
    with pytest.raises(rl.ModelError, match="has changed"):
        rl.sample(fit, "joint")
