import numpy as np
import pytest
from matplotlib import pyplot

import relaplace as rl
from relaplace import dist


def nll(p, data):
    rate = np.exp(p.mean + p.u[data["group"]])
    rl.report(rate=rate, total=(data["area"] * rate).sum(), tiny=data["unit"][0] * p.mean)
    rl.report(excess=np.where(p.mean > 1, data["price"][0], 0.0))
    rl.flag(rate > data["limit"], "too many at {}")
    return rl.latent(p.u, dist.Normal(0, 0.4)) + rl.observe("y", data["y"], dist.Poisson(rate))


def built():
    data = {"y": np.array([3, 8, 5, 5, 7, 6]), "group": np.arange(6) // 3, "area": np.ones(6)}
    data |= {"unit": [1e-15], "price": [2.0], "limit": np.full(6, 50)}
    return rl.Model(nll, {"mean": 0, "u": np.zeros(2)}, data, random=["u"]), data


FUNCTIONS = [
    rl.bias_correct,
    rl.simulate,
    rl.check_laplace,
    rl.simulation_study,
    lambda fit: rl.residuals(fit, "y"),
    lambda fit: rl.sample(fit, "joint"),
]


@pytest.mark.parametrize(
    "change",
    [
        {"area": np.full(6, 10)},
        {"unit": [1e-13]},
        {"price": [3.0]},
        {"y": np.array([8, 3, 5, 5, 7, 6])},
        {"group": np.array([0, 0, 1, 0, 1, 1])},
        {"y": np.ones(2)},
    ],
)
def test_a_change_is_noticed_though_the_objective_is_the_same(change):
    model, data = built()
    fit, original = model.fit(), dict(data)
    before = rl.bias_correct(fit)["total"]
    data.update(change)
    for function in FUNCTIONS:
        with pytest.raises(rl.ModelError, match="has changed since"):
            function(fit)
    data.update(original)
    assert rl.bias_correct(fit)["total"] == before


def test_a_plot_and_a_check_of_derivatives_say_so_too():
    model, data = built()
    fit = model.fit()
    data["y"] += 1
    with pytest.warns(rl.ConvergenceWarning, match="No observations are drawn.*has changed"):
        pyplot.close(rl.plot.trajectory(fit, "rate").figure)
    with pytest.raises(rl.ModelError, match="has changed since"):
        rl.check_derivatives(model)


def test_flags_hold_to_the_data_that_the_model_was_built_with():
    model, data = built()
    data["limit"][:] = 0
    assert model._compiled.flagged(np.zeros(3)) == []
    assert model._compiled.flagged(np.array([0.0, 0.0, 9.0])) == ["too many at 3, 4 and 5"]
