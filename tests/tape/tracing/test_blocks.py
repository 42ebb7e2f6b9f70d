"""Long arrays are kept as blocks. Whatever reads a trace must find what it would without them."""

import numpy as np
import pytest

from relaplace.tape.ancestry.excerpt import read_by
from relaplace.tape.ancestry.ranges import ranges
from relaplace.tape.record import recording
from relaplace.tape.tracing import trace as traces

N = 3000
RNG = np.random.default_rng(0)
DATA, GROUP, X = RNG.random(N) * (np.arange(N) % 7 > 0), RNG.integers(8, size=N), RNG.random((N, 3))


def function(t, u):
    mean = np.exp(t[0] + X @ t[1:4]) * u[GROUP] / np.where(DATA > 0.5, t[4], DATA + 1)
    spread = (np.stack([mean, DATA * u[8], 0 * DATA * u[9]], axis=1) * X).sum(axis=1)[::-1]
    spread[5:100] = np.floor(mean[:95] / 0.1)
    chosen = np.where(mean > 2, np.log(mean - 2), spread)
    return np.log(mean * (1 - t[5]))[:2500].sum() + chosen.sum(), mean[::2] / (1 + mean[::2])


def read(long, monkeypatch):
    monkeypatch.setattr(traces, "LONG", long)
    with recording(function, np.full(6, 0.3), np.full(10, 1.2)) as (trace, inputs):
        total, reported = function(inputs[:6], inputs[6:])
    bounds = np.tile([-np.inf, np.inf], (16, 1))
    found = [trace.values(reported.ids), total.current(), trace.kinds(reported.ids)]
    found += [read_by(trace, total.ids, zeros_cut=x)[1:17] for x in (True, False)]
    return trace, [*found, ranges(trace, reported.ids, np.array([total.ids]), bounds)]


def test_blocks_hold_what_their_elements_would(monkeypatch):
    (trace, ours), (plain, expected) = (read(long, monkeypatch) for long in (2000, np.inf))
    assert len(trace.stored().operands) < len(plain.stored().operands) / 4
    for a, b in zip(ours, expected, strict=True):
        np.testing.assert_array_equal(a, b)
    for a, b in zip(trace.shelved().arrays(), plain.arrays(), strict=True):
        np.testing.assert_array_equal(a, b)
    np.testing.assert_array_equal(trace.shelved().evaluated()[0], plain.evaluated()[0])


@pytest.mark.parametrize("size", [5, N])
def test_a_later_change_to_an_array_leaves_the_record_as_it_was(size):
    with recording(function, np.arange(3.0), np.empty(0)) as (_, inputs):
        x = inputs[GROUP[:size] % 3]
        y = x * x
        x[:] = 0.0
    np.testing.assert_array_equal(y.current(), (GROUP[:size] % 3) ** 2)
