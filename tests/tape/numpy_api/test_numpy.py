"""Each supported function gives NumPy's values and slopes, and the docs list exactly those."""

import re
from pathlib import Path

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from scipy import sparse, special
from scipy.linalg import expm

from relaplace.tape.numpy_api.intercept import INTERCEPTED
from relaplace.tape.tracing.traced import FUNCTIONS, UFUNCS
from tests.helpers import central_differences, dense_hessian, replay_of

rng = np.random.default_rng(0)
SCOPE = {
    "np": np,
    "anp": anp,
    "sp": special,
    "la": scipy.linalg,
    "sparse": sparse,
    "X": rng.standard_normal((1400, 3)),
    "B": rng.standard_normal((20, 20)),
    "S": sparse.random_array((5, 3), density=0.5, rng=rng).tocsr(),
    "Q": sparse.csr_matrix(rng.standard_normal((3, 3)) * [1, 0, 1]),
    "frame": pd.DataFrame(
        {"x": [1.0, 2, 4], "n": pd.array([3, 1, 2], "Int64"), "b": [True, False, True]},
        index=[7, 8, 9],
    ),
}
# s is a scalar, v and w vectors, m a 2 × 3 matrix, a a positive definite 3 × 3, and big a 20 × 20.
SETUP = """
s, v, w, m = x[0], x[1:4], x[4:7], x[1:7].reshape(2, 3)
a = np.outer(v, v) + np.diag(w)
big = s * B @ B.T + w[0] * np.eye(20) if "big" in text else None
"""
UNARY = """np.exp np.log np.reciprocal np.sqrt np.cbrt np.expm1 np.log1p np.sin np.cos np.tan np.arcsin
np.arccos np.arctan np.sinh np.cosh np.tanh np.arcsinh np.arctanh np.absolute np.fabs np.sign np.floor
np.ceil np.trunc np.rint np.negative np.positive np.conjugate np.square np.exp2 np.log2 np.log10 np.deg2rad
np.radians np.rad2deg np.degrees np.isnan np.isinf np.isfinite np.logical_not np.real np.copy np.ravel
np.flip np.fliplr np.flipud np.rot90 np.transpose np.matrix_transpose np.squeeze np.tril np.triu np.diag
np.diagflat np.diagonal np.trace np.atleast_1d np.atleast_2d np.atleast_3d np.sum np.prod np.max np.amax
np.min np.amin np.mean np.var np.std np.average np.nansum np.nanmean np.cumsum np.cumprod np.diff np.all
np.any np.trapezoid np.shape np.ndim np.size np.iscomplexobj np.zeros_like np.ones_like np.unstack np.array
np.asarray np.asanyarray np.linalg.norm sp.expit sp.logit sp.gamma sp.gammaln sp.loggamma sp.digamma sp.erf sp.erfc
sp.erfinv sp.ndtr sp.ndtri sp.log_ndtr sp.log_expit sp.exprel sp.logsumexp sp.softmax sp.log_softmax
sp.expm1 sp.log1p sp.cbrt"""
BINARY = """np.add np.subtract np.multiply np.divide np.power np.float_power np.floor_divide np.remainder
np.arctan2 np.hypot np.maximum np.minimum np.fmax np.fmin np.logaddexp np.heaviside np.less np.less_equal
np.greater np.greater_equal np.equal np.not_equal np.logical_and np.logical_or np.logical_xor sp.betaln sp.beta
sp.xlogy sp.xlog1py sp.gammainc sp.gammaincc np.kron np.outer np.append np.inner np.vecdot np.dot np.matmul"""
MATRIX = """np.linalg.cholesky np.linalg.inv np.linalg.slogdet np.linalg.det la.expm la.cholesky la.inv la.det"""
FIXED_ORDER = "j0 j1 y0 y1 i0 i1 i0e i1e k0 k1 k0e k1e"
TRANSFORMS = (
    "fft ifft rfft irfft fft2 ifft2 rfft2 irfft2 fftn ifftn rfftn irfftn fftshift ifftshift"
)
SPARSE = "csr_array csc_array coo_array csr_matrix csc_matrix coo_matrix"
CASES = [
    *(f"{name}(m)" for name in UNARY.split()),
    *(
        f"{name}({pair})"
        for name in BINARY.split()
        for pair in ("m, w * 0.9", "[0.3, 0.5, 0.9], w")
    ),
    *(f"{name}(a)" for name in MATRIX.split()),
    *"""np.arccosh(1 + v)
sp.betainc(v, 3.0, s) - 2 * sp.betaincc(2.0, w, v)
sp.polygamma(1, v)
[-s, +s, abs(-s), 2 - s, 2 / s, 2**s, s % 0.3, 7 // s, round(s, 1), sum(v), np.float64(2) * s]
v[[0, 0, 2]] * m[np.array([1, 0, 1]), np.array([2, 2, 0])] + m[:, [True, False, True]].sum() + m[-1, ::-1]
m[None, ..., 1:]
((v > 0.5) & (w > 0.5)) + 2 * ((v > 0.5) | (w > 0.5)) + 4 * ((v > 0.5) ^ ~(w > 0.5)) + 8 * ((v > 0) + (w > 0))
np.bitwise_and(v > 0.5, True) + 2 * np.bitwise_or(v > 0.5, False) + 4 * np.bitwise_xor(v > 0.5, np.invert(w > 0.5))
(v > 0.5).sum() * s + (v > 0.5).astype(float) + (m > 0.5).any(axis=0) + (m > 0.5).mean()
np.where(v > w, v, -w) + np.where([True, False, True], v, 2.0) + np.where(v, 1, 2)
np.select([v > 0.7, v > 0.4], [v, 2 * w], s)
np.clip(v, 0.4, s) + np.clip(w, None, 0.5) + v.clip(min=0.5) + np.clip([0.1, 0.5, 0.9], s, None) + np.round(v, 1)
np.array([[1, s], [s, 1]]) @ [s, 2.0] + np.exp(np.array([s, 1], dtype=float)) + np.asarray([v[:2], [1, 2]]).sum(0)
np.sum([s, v[0], 1.0]) + np.exp([s, s]) + np.mean([v, w]) + np.dot([s, 1], [2, s]) + np.stack([s, 1.0])
np.exp([s, 1.0]) + np.logaddexp.reduce([s, 1]) + np.vstack([[s, 1], [2, s]]) + np.log([[s, 2], [3, s]]) + np.maximum([s, 0.1], 0.3) + sp.gammaln([s, 2.0]) + np.linalg.inv([[1, s], [s, 2]])
np.full(3, s) + np.full((2, 3), v) + np.full_like(v, s) + np.full_like(np.ones(3), s) + np.array(s, ndmin=2)
np.concatenate([v, [1.0], w]) + np.hstack([v, s, w]) + np.insert(x[1:7], 2, s) + np.delete(np.tile(v, 3), [0, 4])
np.stack([v, w], axis=1) + np.column_stack([w, [1, 2, 3]]) + np.vstack([v, w]).T + np.dstack([v, w])[0]
np.concatenate(m) + np.repeat(v, [1, 2, 3]) + np.roll(m, 1).flatten() + np.resize(v, 6) + m.ravel("F")
np.block([[a, v[:, None]], [w, s]]) + np.pad(a, (1, 0), constant_values=s) + np.pad(a, (0, 1), "edge")
np.reshape(m, (3, 2)) + np.swapaxes(m, 0, 1) + np.moveaxis(m, 0, 1) + np.expand_dims(v, 1) + m.reshape(3, 2, order="F")
np.take(v, [2, 0]) + np.take_along_axis(m, np.array([[2], [1]]), 1) + np.broadcast_to(s, (2, 2))
[*np.split(v, 3), *np.array_split(w, 3), *np.hsplit(v, 3), np.vsplit(m, 2)[1][:, 0]]
np.add(*np.meshgrid(v, w)) * np.add(*np.broadcast_arrays(v, a))
a[np.tril_indices_from(a, -1)] + a[np.triu_indices_from(a, 1)] + a[np.diag_indices_from(a)] + np.zeros(3, np.result_type(v, 1))
m.sum(axis=0) + m.prod(0) + m.max(0) + m.min(axis=0) + m.mean(0) + m.var(0, ddof=1) + m.std(axis=0) + m.cumsum(1)[1]
np.sum(m, axis=(0, 1), keepdims=True) + np.sum(m, 1, keepdims=True, where=[True, False, True]) + np.cumprod(m, axis=0)
np.sum(v[:0]) + np.prod(v[:0]) + v[:0] @ w[:0] + np.ones((3, 0)) @ v[:0] + np.cumsum(v[:1]) + np.sum(s, dtype=float)
np.average(m, axis=1, weights=w) + np.nansum(v * [1, np.nan, 1]) + np.nanmean(v * [1, np.nan, 1])
np.diff(v, prepend=s) + np.diff(x, 4) + np.trapezoid(v, w) + np.diff(m, axis=0)
np.add.reduce(m) + np.logaddexp.reduce(m) + np.multiply.reduce(m) + np.maximum.accumulate(v) + np.add.accumulate(m)
np.subtract.outer(v, w) + np.multiply.outer([1, 2, 3], v)
sp.logsumexp(m, axis=1) + sp.logsumexp(m, 1, b=[1, 0, 2]) + sp.softmax(m, axis=1)[:, 0] + sp.logsumexp([s, 1.0])
np.bincount([2, 0, 2], weights=v, minlength=5)
np.interp([-1, 0.5, 1.7, 3], [0, 1, 2], v) + np.interp(s, [0, 0.3, 0.6], [1, 3, 2]) + np.interp(x[:4], np.cumsum(w) - 0.3, v, -1, 5)
np.polyval(v, w) + np.polyval([1, 2], w) + np.linspace(s, v[0], 3)
np.convolve(x, v)[:7] + np.convolve(v[:2], x, "same") + np.convolve(x, [1, 2, 3, 4, 5, 6, 7], "valid")
m @ a @ m.T + v @ a @ w + np.vdot(m, m) + np.tensordot(m, m, (1, 1)) + np.tensordot(a, a) + m.dot(v)
np.stack([a, 2 * a]) @ v + v @ np.stack([a, 2 * a]) + (np.stack([a, 2 * a]) @ m.T)[..., 0] + np.dot(v, np.stack([a, a * a]))
(X @ v)[:4] + (m @ X.T)[1, :4] + (X @ m.T)[:4, 0]
np.einsum("ij,j->i", m, v) + np.einsum("ii", a) + np.einsum("i,ij,j", v, a, w) + np.einsum("...j,kj->k...", m, a)[0]
np.einsum("ij->ji", m) + np.einsum("ij,kj,j->jk", m, m, [1, 2, 3]) + np.einsum("ii->i", a)[:, None] + np.einsum(",i", s, v[:2])
np.linalg.solve(a, v) + np.linalg.solve(a[::-1] * [1, -2, 3], m.T)[:, 1] + np.linalg.solve(np.eye(3) + 1, v) + la.solve(a, w, assume_a="pos")
la.solve_triangular(a, v) + la.solve_triangular(a, v, "T", True, unit_diagonal=True) + la.cho_solve((np.linalg.cholesky(a), True), w)
np.linalg.slogdet(a[::-1]).sign + np.linalg.det(np.stack([a, a[::-1]])) + np.linalg.inv(np.stack([a, a * a]))[:, 0, 1]
np.linalg.matrix_power(a, 3) + np.linalg.matrix_power(a, -2) + np.linalg.multi_dot([a, a, a]) + np.linalg.cholesky(a, upper=True)
la.block_diag(a, s, m) + np.linalg.norm(m, axis=1).sum() + np.linalg.norm(v, 1)
la.expm(np.array([[-s, s], [30 * v[0], -30 * v[0]]]))
S @ v + (S @ m.T)[:, 1] + v @ S.T + S.dot(w) + S.tocoo() @ v + S.tocsc() @ v
(s * S + S * v[0] - S / s) @ w + (s * S).toarray()[:, 0] + w @ (S * s).T
Q * v + (Q * s) * v + v * Q + ((s * Q).T @ (Q - s * Q.T)) @ w + (Q @ (s * Q)).diagonal() + (sparse.identity(3) + s * Q) @ v
frame["x"] * s + v * frame["n"] + frame["b"] * v - np.exp(s * frame.x) + v[frame["n"] - 1] + frame[["x", "x", "x"]] @ w
v[frame["b"]].sum() + np.array([1, 2, 3]) * v + np.array([True, False, True]) * w + np.where(frame.b, v, 0)
anp.sum(anp.exp(v)) + anp.array([[1, s], [s, 1]]) + anp.concatenate([v[:1], w[:1]]) + anp.stack([s, s]) + anp.linalg.det(a)
anp.dot(m, v) + anp.hstack([s, s]) + anp.vstack([v, w])[:, 0] + anp.where(v > 0.5, v, 0)[:2] + anp.append(v[:1], s)
y = np.zeros_like(v); y[1:] += v[:2]; y[0] = s; y *= w; y[[0, 0]] += 1.0
y = v.copy(); view = y[::2]; view += s; view[0] = 2 * y[1]; y[1:] -= y[:-1]
y = np.zeros_like(s, shape=(2, 3)); y[:, 0] = v[:2]; y.T[1] = [s, 1]; row = y[1]; row /= w; y.reshape(-1)[2] = s
y = np.ones((2, 2), like=x); y[0] = s; np.fill_diagonal(y, v[:2]); np.exp(y, out=y)
y = np.empty_like(v); y.fill(s); np.add.at(y, [0, 0, 2], w); np.subtract.at(y, 1, s)
y = m * 1; np.add.at(y, ([0, 0, 1], [1, 1, 2]), v); y[y > 0.7] = s
np.maximum(v > 0.1, w > 0.1) + np.minimum(v > 0.1, w > 0.1) + abs(v > 0.1) + (m > 0.1).max(0) + np.pad(v[:2] > 0.1, (0, 1))
2 * (np.array([v > 0.1, w > 0.1]) + (m > 0.1)) + (v > 0.1) @ (w > 0.1) + np.dot([True] * 3, w > 0.1) + np.add(v > 0.1, w > 0.1, dtype=float)
y = v > 0.5; y[0] = 2.5; y[1] = 3 * s; z = y.astype(float, copy=False); z *= 2; y = y + z + np.full_like(y, 3)
y = v.copy(); y = [(y.__setitem__(2, s * s), each)[1] for each in y]
v * np.float32(0.1) + w / np.array([0.1, 3, 7], np.float32) - np.array([1, 2, 200], np.uint8) + np.minimum(v, np.uint8(1))
t = s; t += 1; first, *rest = v; y = [t, s, first, rest[1], len(v), v.size, *m.tolist()[0]]
y = np.empty(2, dtype=object); y[0], y[1] = s, v[1]; y = (y * 2) * w[:2] + y.sum()""".splitlines(),
    *(f"sp.{name}(3 * v)" for name in FIXED_ORDER.split()),
    *(f"sp.{name}(2, 3 * v)" for name in ("jv", "jve", "yv", "yve", "yn", "iv", "ive", "kn")),
    *(f"sp.{name}(3 * w, v)" for name in ("kv", "kve", "gammaincinv", "gammainccinv")),
    *(f"sp.{name}(3 * w, 1 + s, v)" for name in ("betaincinv", "betainccinv")),
    "sp.ndtri_exp(-v) + sp.lambertw(v).real + np.real(sp.lambertw(-w / 3, -1)) + np.imag(v)",
    "la.toeplitz(v, w) + la.circulant(v)",
    *(f"(lambda z: z.real + 2 * np.imag(z))(np.fft.{name}(m))" for name in TRANSFORMS.split()),
    *(f"sparse.{name}((v, ([0, 2, 0], [1, 1, 1]))).toarray()" for name in SPARSE.split()),
    *(f"sparse.{name}([v, w[1:]], offsets=[0, 1]).toarray()" for name in ("diags", "diags_array")),
    "sparse.spdiags(v, 1, 3, 3).toarray()",
    *(f"sparse.{name}([s * Q, Q]).toarray()" for name in ("block_diag", "hstack", "vstack")),
    *(f"sparse.{name}([[s * Q, None], [Q, Q]]).toarray()" for name in ("block_array", "bmat")),
    *(f"sparse.{name}(s * Q, sparse.diags(v)).toarray()" for name in ("kron", "kronsum")),
]
FIXED_ONLY = [
    *(f"{name}(big / 20)" for name in MATRIX.split()),
    "big @ big.T[::-1]",
    "np.linalg.solve(big, B[0] * s) + la.solve_triangular(big, B[0], lower=True)",
    "la.cho_solve(la.cho_factor(big), B[1])",
    "np.linalg.eigvalsh(a) + np.linalg.eigh(a)[0] + np.linalg.eigh(a).eigenvectors[0] ** 2",
    "np.linalg.eigh(big, 'U')[0]",
]


def function_of(text):
    statement = text if re.search(r"\by = ", text) else f"y = {text}"
    lines = [*SETUP.strip().splitlines(), statement, "return np.ravel(np.array(y) * 1.0)"]
    scope = SCOPE | {"text": text}
    exec("def function(x):\n" + "".join(f"    {line}\n" for line in lines), scope)
    return scope["function"]


@pytest.mark.parametrize("text", CASES + FIXED_ONLY)
def test_the_record_gives_numpys_values_and_slopes_at_another_point(text):
    function = function_of(text)
    first, x, direction = np.random.default_rng(3).uniform(0.15, 0.95, (3, 7))
    expected, slopes = function(x).astype(float), central_differences(function, x).astype(float)
    weights, size = np.cos(np.arange(len(expected))), max(1.0, np.abs(expected).max())

    replay = replay_of(lambda theta, _: function(theta), first, [], hessian=False)
    replay.set_fixed(x)
    np.testing.assert_allclose(replay.outputs(), expected, rtol=1e-11, atol=1e-12 * size)
    np.testing.assert_allclose(replay.push(direction, 0.0), slopes @ direction, atol=1e-7 * size)
    replay.pull(outputs=weights)
    np.testing.assert_allclose(replay.pull_fixed(), weights @ slopes, atol=1e-7 * size)
    if text in FIXED_ONLY:
        return
    replay = replay_of(lambda _, u: weights @ function(u), [], first)

    def gradient(u):
        replay.set_random(u)
        return replay.gradient()

    curvature = central_differences(gradient, x)
    np.testing.assert_allclose(gradient(x), weights @ slopes, atol=1e-7 * size)
    np.testing.assert_allclose(dense_hessian(replay), curvature, rtol=1e-6, atol=1e-7 * size)


def supported():
    names = {function.__name__ for function in [*UFUNCS, *FUNCTIONS]}
    names |= {name for table in INTERCEPTED.values() for name in table}
    return names - {"psi"} | {"digamma"}


def test_every_supported_function_is_tested():
    assert supported() <= set(re.findall(r"\.(\w+)\(", " ".join(CASES + FIXED_ONLY)))


def test_the_docs_list_exactly_what_is_supported():
    page = (Path(__file__).parents[3] / "docs" / "numpy.md").read_text(encoding="utf-8")
    table = page.partition("## Functions")[2].partition("\n## ")[0]
    rows = [row.split("|")[2] for row in table.splitlines() if row.startswith("|")]
    assert set(re.findall(r"`(\w+)`", " ".join(rows))) == supported()


def test_a_function_imported_by_name_is_reached_too():
    replay = replay_of(lambda theta, _: expm(np.diag(theta)).sum(), [1.0, 2.0], [])
    np.testing.assert_allclose(replay.outputs(), np.e + np.e**2)


def test_numpy_and_scipy_are_left_as_they_were():
    before = np.array, type(np), special.logsumexp, expm
    with pytest.raises(ZeroDivisionError):
        replay_of(lambda theta, u: expm(np.array([[theta[0]]])) + 1 // 0, [1.0], [])
    assert (np.array, type(np), special.logsumexp, expm) == before
