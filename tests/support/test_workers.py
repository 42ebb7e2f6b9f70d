"""Work gives the same results on a real cluster of processes as it does here."""

import threading
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import relaplace as rl
from relaplace import dist
from tests.examples import grouped_counts, quietly

DATA = grouped_counts(8, 4)


def model_of(data):
    def nll(p, data):  # local, as a notebook's is, so that workers cannot import it
        effects = rl.latent(p.u, dist.Normal(p.mean, np.exp(p.log_sd))) + p.log_sd**2
        return effects + rl.observe("y", data["y"], dist.Poisson(log_mean=p.u[data["group"]]))

    return rl.Model(nll, {"mean": 0, "log_sd": 0, "u": np.zeros(8)}, data, random=["u"])


@pytest.fixture(scope="module")
def executor():
    with warnings.catch_warnings(action="ignore"):
        from distributed import Client, LocalCluster

        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with (
            LocalCluster(n_workers=2, processes=True, **options) as cluster,
            Client(cluster) as client,
        ):
            yield client.get_executor()


WORK = {
    "laplace chains": lambda fit, **k: rl.sample(fit, "laplace", 20, 2, 1, warmup=50, **k).draws[
        "u"
    ],
    "joint chains": lambda fit, **k: rl.sample(fit, "joint", 20, 2, 1, warmup=50, **k).draws["u"],
    "profile": lambda fit, **k: rl.profile(fit, "mean", **k).table,
    "jitter": lambda fit, **k: rl.jitter(fit, 4, 1, **k).table["nll"],
    "study": lambda fit, **k: rl.simulation_study(fit, 4, 1, **k).estimates,
    "laplace check": lambda fit, **k: rl.check_laplace(fit, 12, 1, **k).table,
    "residuals": lambda fit, **k: rl.residuals(fit, "y", 1, **k),
}


@pytest.mark.parametrize("name", WORK)
def test_a_cluster_gives_the_serial_results(executor, name):
    fit = model_of(DATA).fit()
    np.testing.assert_array_equal(
        quietly(WORK[name], fit, executor=executor), quietly(WORK[name], fit)
    )


def test_a_model_that_cannot_be_sent_says_so():
    fit = model_of(DATA | {"lock": threading.Lock()}).fit()
    with ProcessPoolExecutor(1) as pool, pytest.raises(rl.ModelError, match="cannot be sent"):
        rl.jitter(fit, 2, executor=pool)
