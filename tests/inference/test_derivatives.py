import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive

import relaplace as rl
from relaplace_models import skate
from tests.examples import linear_model, series


def test_autograd_is_the_reference_where_it_can_run_the_function():
    def nll(p, y):
        return anp.sum(anp.exp(p.a * p.u) - y * p.u + p.u**2) + (p.a - 1) ** 2

    check = rl.check_derivatives(
        rl.Model(nll, {"a": 0.5, "u": np.zeros(3)}, np.arange(3), random=["u"])
    )
    assert check.ok
    assert list(check.table["against"]) == ["autograd"] * 3 + ["finite differences"]
    assert "agree" in repr(check)


def test_models_with_distributions_and_assignment_pass():
    def nll(p, _):
        x = np.zeros_like(p.u)
        x[1:] = np.where(p.u[1:] > 5, np.log(p.u[1:] - 5), p.u[:-1] * p.a)
        return np.sum((p.u - np.sin(x) - 1) ** 2) + p.a**2

    assert rl.check_derivatives(rl.Model(nll, {"a": 0.5, "u": np.zeros(4)}, random=["u"])).ok
    assert rl.check_derivatives(linear_model(series())).ok
    assert rl.check_derivatives(skate.build(skate.example())).ok


def test_a_wrong_derivative_in_an_external_function_is_named():
    cube = primitive(lambda x: x**3)
    defvjp(cube, lambda result, x: lambda g: 2.99 * g * x**2)
    model = rl.Model(lambda p, _: rl.external(cube)(p.a) + p.b**2, {"a": 1.0, "b": 1.0})
    check = rl.check_derivatives(model)
    assert not check.ok
    assert "DISAGREE in a." in repr(check)
