"""The inner search and the gradient in one kernel, against the same from Python."""

import numpy as np
import pytest

import relaplace as rl
from relaplace import dist
from relaplace.fitting import ahead
from relaplace.laplace import Joint, Marginal, fused
from relaplace.tape.runtime import sweeps, tile_sweeps


def robust_series(n, with_product):
    """Its Hessian is not positive definite at the start."""
    rng = np.random.default_rng(0)
    y, x = np.cumsum(rng.standard_normal(n)) + 20, rng.standard_normal((n, 60))

    def nll(p, _):
        mean = p.u + (x @ (p.a * np.ones(60)) if with_product else p.a * x[:, 0])
        steps = rl.latent(p.u[1:], dist.Normal(p.u[:-1] + 0.1 * np.sin(p.u[:-1]), np.exp(p.log_sd)))
        return steps + rl.observe("y", y, dist.StudentT(5.0, mean, 2.0))

    return rl.Model(nll, {"a": 0.1, "log_sd": 0.0, "u": np.zeros(n)}, random=["u"])


@pytest.mark.parametrize(("n", "with_product"), [(30, False), (1000, False), (1000, True)])
def test_the_kernel_gives_what_python_does(n, with_product, monkeypatch):
    joint = robust_series(n, with_product)._compiled.joint
    ours = Marginal(joint)
    monkeypatch.setattr(Joint, "is_small", False)
    plain = Marginal(joint)
    monkeypatch.undo()
    assert ours.inner.fused and not plain.inner.fused and bool(joint.program.tiles) == (n > 30)
    for theta in np.array([[0.0, 0.0], [0.01, 0.1], [-0.03, -0.4], [np.nan, 0.0], [0.0, 0.3]]):
        (a, b), (c, d) = (each.evaluate(theta, extra=0.5) for each in (ours, plain))
        np.testing.assert_allclose([a, *b], [c, *d], rtol=1e-9, atol=1e-7)
        for each in (ours, plain) if np.isfinite(a) else ():
            each.accept()
    thetas = theta + 1e-3 * np.random.default_rng(0).standard_normal((31, 2))
    expected = np.full((31, 2), np.nan) if with_product else [plain.evaluate(x)[1] for x in thetas]
    np.testing.assert_allclose(ours.gradients(thetas, 1e-10), expected, atol=1e-7)


def test_what_is_compiled_ahead_is_what_a_fit_uses():
    robust_series(1000, False).fit()
    ahead.main()
    kernels = fused.evaluate, tile_sweeps.sweep, sweeps.reverse, sweeps.tangent
    assert [len(each.signatures) for each in kernels] == [1] * 4
