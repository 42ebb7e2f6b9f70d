"""What the tests share: ways into the tape, and independent answers."""

import itertools

import mpmath
import numpy as np

from relaplace.tape.compiler.program import compile_program
from relaplace.tape.record import recording
from relaplace.tape.runtime.replay import Replay
from relaplace.tape.tracing.traced import ids_of


def replay_of(function, fixed, random, *, hessian=True):
    """Record `function(fixed, random)`, and stand a replay at the same point."""
    fixed, random = np.array(fixed, float), np.array(random, float)
    with recording(function, fixed, random) as (trace, inputs):
        result = function(inputs[: len(fixed)], inputs[len(fixed) :])
        roots = np.ravel(ids_of(trace, result)).astype(np.int32)
    replay = Replay(compile_program(trace, roots, hessian=hessian))
    replay.set_fixed(fixed)
    replay.set_random(random)
    return replay


def dense_hessian(replay):
    program = replay.program
    hessian = np.zeros((program.n_random, program.n_random))
    hessian[program.rows, program.columns] = replay.hessian()
    hessian[program.columns, program.rows] = replay.hessian()
    return hessian


def taped_derivatives(function, point):
    """The value and every partial up to the third, keyed by sorted tuples of arguments."""
    replay = replay_of(lambda _, u: function(*u), [], point)
    found = {(): replay.outputs()[0]} | {(i,): g for i, g in enumerate(replay.gradient())}
    program, entries = replay.program, replay.hessian()
    for k, pair in enumerate(zip(program.columns, program.rows, strict=True)):
        found[pair] = entries[k]
        for i, third in enumerate(replay.pull(hessian=np.eye(len(entries))[k])):
            found[tuple(sorted((*pair, i)))] = third
    return found


def assert_matches_mpmath(function, exact, point, *, rtol=1e-9, atol=1e-300, digits=60):
    """Compare to third order. `exact` is the same function in mpmath."""
    found, n = taped_derivatives(function, point), len(point)
    with mpmath.workdps(digits):
        for order in range(4):
            for key in itertools.combinations_with_replacement(range(n), order):
                counts = [key.count(i) for i in range(n)]
                expected = float(mpmath.diff(exact, [mpmath.mpf(x) for x in point], counts))
                np.testing.assert_allclose(
                    found.get(key, 0.0), expected, rtol=rtol, atol=atol, err_msg=f"partial {key}"
                )


def kalman(y, phi, drift, process_sd, survey_sd, first_sd):
    """Filter and smooth x_t = drift + phi x_t−1 + noise, with x_0 ~ Normal(0, first_sd).

    Returns the negative log-likelihood, the smoothed means and sds, and the standardised
    innovations. NaN in y is missing.
    """
    n, nll = len(y), 0.0
    predicted, filtered, innovations = np.empty((n, 2)), np.empty((n, 2)), np.full(n, np.nan)
    mean, variance = 0.0, first_sd**2
    for t in range(n):
        predicted[t] = mean, variance
        if not np.isnan(y[t]):
            total = variance + survey_sd**2
            innovations[t] = (y[t] - mean) / np.sqrt(total)
            nll += 0.5 * (np.log(2 * np.pi * total) + innovations[t] ** 2)
            mean, variance = (
                mean + variance / total * (y[t] - mean),
                variance * survey_sd**2 / total,
            )
        filtered[t] = mean, variance
        mean, variance = drift + phi * mean, phi**2 * variance + process_sd**2
    smoothed = filtered.copy()
    for t in range(n - 2, -1, -1):
        gain = phi * filtered[t, 1] / predicted[t + 1, 1]
        smoothed[t] += np.array([gain, gain**2]) * (smoothed[t + 1] - predicted[t + 1])
    return nll, smoothed[:, 0], np.sqrt(smoothed[:, 1]), innovations


def central_differences(function, x, step=1e-4):
    """The Jacobian, to fourth order in the step, with the inputs along the last axis."""
    x = np.asarray(x, float)

    def column(unit):
        a, b, c, d = (np.asarray(function(x + k * step * unit)) for k in (-2, -1, 1, 2))
        return (8 * (c - b) - (d - a)) / (12 * step)

    return np.stack([column(unit) for unit in np.eye(len(x))], axis=-1)
