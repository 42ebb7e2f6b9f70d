"""Memory, interruption, imports and the cache of kernels."""

import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import relaplace as rl
from relaplace import dist
from relaplace.laplace.inner import Inner
from relaplace.support.kernels import kernel_cache
from tests.examples import counts_model, linear_model, series


def python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_a_dense_hessian_over_200_000_effects_is_refused_under_a_memory_cap():
    said = python("""
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
import numpy as np, relaplace as rl
try:
    nll = lambda p, y: ((y - np.cumsum(p.steps)) ** 2).sum() + (p.steps**2).sum()
    rl.Model(nll, {"steps": np.zeros(200_000)}, np.ones(200_000), random=["steps"])
except rl.ModelError as error:
    print(error)
""")
    assert "needs 2,000.0 GB" in said
    assert "ties 200,000 random effects" in said
    assert "RELAPLACE_MEMORY_GB" in said


def test_a_factor_over_the_limit_is_refused_until_the_limit_is_raised(monkeypatch):
    n, rng = 3000, np.random.default_rng(0)
    a, b = rng.integers(n, size=(2, 4 * n))

    def build():
        nll = lambda p, _: ((p.u[a] - p.u[b]) ** 2).sum() + (p.u**2).sum()  # noqa: E731
        return rl.Model(nll, {"u": np.zeros(n)}, random=["u"])

    monkeypatch.setenv("RELAPLACE_MEMORY_GB", "0.015")
    with pytest.raises(rl.ModelError, match=r"Cholesky factor of a 3,000 × 3,000 matrix.* MB"):
        build()
    monkeypatch.setenv("RELAPLACE_MEMORY_GB", "1")
    links = sparse.coo_array((np.ones(4 * n), (a, b)), shape=(n, n)).toarray()
    hessian = 2 * (np.diag(1 + (links + links.T).sum(axis=0)) - links - links.T)
    assert build().objective([]) == pytest.approx(np.linalg.slogdet(hessian / 2 / np.pi)[1] / 2)


def test_100_000_reported_quantities_take_linear_memory():
    def nll(p, y):
        rl.report(change=np.exp(p.x[1:]) - np.exp(p.x[:-1]))
        return rl.latent(p.x, dist.Normal(p.mean, 1.0)) + rl.observe("y", y, dist.Normal(p.x, 1.0))

    y = np.random.default_rng(0).standard_normal(n := 100_001)
    model = rl.Model(nll, {"mean": 0.0, "x": np.zeros(n)}, y, random=["x"])
    tracemalloc.start()
    fit = model.fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    level = np.exp((y + y.mean()) / 2)
    variance = (level[1:] ** 2 + level[:-1] ** 2) / 2 + np.diff(level) ** 2 / 4 * 2 / n
    np.testing.assert_allclose(fit.se["change"], np.sqrt(variance), rtol=1e-6)
    assert peak < 2000 * n


@pytest.mark.parametrize("call", [1, 2, 7, 12])
def test_an_interrupted_model_still_gives_the_same_answers(call, monkeypatch):
    model, search, calls = counts_model(), Inner.in_kernel, iter(range(1, 10**6))
    expected, gradient = model.fit(), model.gradient(model.start + 0.1)

    def interrupted(*arguments):
        is_done = search(*arguments)
        if next(calls) % call == 0:
            raise KeyboardInterrupt
        return is_done

    with monkeypatch.context() as patch:
        patch.setattr(Inner, "in_kernel", interrupted)
        with pytest.raises(KeyboardInterrupt):
            model.fit()
        with pytest.raises(KeyboardInterrupt):
            [model.gradient(model.start + 0.01 * k) for k in range(30)]
    np.testing.assert_array_equal(model.gradient(model.start + 0.1), gradient)
    np.testing.assert_array_equal(model.fit().summary(), expected.summary())


def test_progress_goes_to_standard_error_when_asked_for_and_not_into_a_pipe(capsys):
    linear_model(series()).fit()
    assert capsys.readouterr() == ("", "")
    linear_model(series()).fit(progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "Fitting" in err


def test_a_fit_loads_no_module_that_it_does_not_need():
    loaded = python("""
import sys, relaplace as rl
print(rl.Model(lambda p, _: (p.u - p.a) ** 2 + p.u**2, {"a": 1, "u": 0}, random=["u"]).fit())
print(*sys.modules)
""").split()
    heavy = {"matplotlib", "pandas", "autograd", "scipy.stats", "scipy.optimize", "tqdm"}
    assert not heavy.intersection(loaded)


def test_a_read_only_installation_caches_in_the_users_folder(tmp_path, monkeypatch):
    package = tmp_path / "package"
    package.mkdir()
    (package / "__pycache__").write_text("a file, in which not even root can make a folder")
    monkeypatch.setattr(kernel_cache, "_PACKAGE", package)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (source := package / "kernels.py").write_text("")
    assert kernel_cache._cache_folder(source).startswith(str(tmp_path / "cache" / "relaplace"))


@pytest.mark.parametrize("edited", ["a/b/kernels", "c/d/helpers", "e/constants", "a/b/unrelated"])
def test_kernels_are_compiled_again_after_an_edit_to_what_they_import(
    edited, tmp_path, monkeypatch
):
    files = {
        "a/b/kernels": "from relaplace.c.d import (\n    helpers,\n)\n",
        "c/d/helpers": "from relaplace.e.constants import ONE\n",
        "e/constants": "ONE = 1\n",
        "a/b/unrelated": "",
    }

    def folder(package, texts):
        for name, text in texts.items():
            (package / name).parent.mkdir(parents=True, exist_ok=True)
            (package / f"{name}.py").write_text(text)
        monkeypatch.setattr(kernel_cache, "_PACKAGE", package)
        return os.path.basename(kernel_cache._cache_folder(package / "a/b/kernels.py"))

    before = folder(tmp_path / "before", files)
    after = folder(tmp_path / "after", files | {edited: files[edited] + "TWO = 2\n"})
    assert (before == after) == (edited == "a/b/unrelated")
