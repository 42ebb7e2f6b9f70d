"""Solve f(x) = 0 by Newton's method, for one unknown or a few.

The cells are the leaves, x₀ and the two ends of the bracket; and then x, the inverse of the
Jacobian there, and where any failure was. The lists are f, its Jacobian, and its rounding noise.
An x is a root when f is lost in that noise, so no tolerance depends on a scale.
"""

import math
from typing import Any

from relaplace.support.kernels.jit import advanced, bits_of, float_of, helper, int64, kernel
from relaplace.tape.routines import machine
from relaplace.tape.routines.machine import FOUND, GIVEN, LEAVES, SIZE, UNIFORM, VARIABLES, listed
from relaplace.tape.scalar import failures
from relaplace.tape.scalar.special import times

_LOST = 1e-13  # times the noise. One more step then gains the last digits
_ROUGH = 1e-8  # the same, for an f that changes sign between two neighbouring floats
_LARGEST = 1e300

Point = tuple[float, float, float, float]  # x, f, its slope, and its noise


@kernel
def solve(code_end: Any, cells_end: Any) -> float:
    code, cells = machine.beginnings(code_end, cells_end)
    n, size = int64(code[VARIABLES]), int64(code[SIZE])
    given, found = advanced(cells, int64(code[LEAVES])), advanced(cells, int64(code[GIVEN]))
    v, status, place = machine.allocate(size + n * (n + 4)), 0.0, 0.0
    machine.prepare(code, cells, v, int64(1))
    for i in range(n):
        if not given[n + i] < given[2 * n + i]:
            status, place = failures.EMPTY, given[n + i]
    if not status and n == 1:
        status, point = _solve_one(
            code, v, _inside(given[0], given[1], given[2]), given[1], given[2]
        )
        place, found[1] = point[0], 1.0 / point[2]
        found[0] = min(max(place - times(point[1], found[1]), given[1]), given[2])
    elif not status:
        status, place = _solve_system(code, v, given, found, advanced(v, size)), given[0]
    for k in range(int64(code[FOUND]) if status else 0):
        found[k] = math.nan
    cells_end[0] = place
    machine.release(v)
    return status


@helper
def _inside(x: float, low: float, high: float) -> float:
    if low <= x <= high:
        return x
    if high - low < math.inf:
        return 0.5 * (low + high)
    return low + max(abs(low), 1.0) if x < low else high - max(abs(high), 1.0)


@helper
def _at(code: Any, v: Any, x: float) -> Point:
    v[int64(code[LEAVES])] = x
    machine.run(code, v, int64(code[UNIFORM]), int64(code[SIZE]), int64(1))
    own = listed(code, 0)[0]
    return x, v[int64(own[0])], v[int64(own[1])], v[int64(own[2])]


@helper
def _is_root(point: Point, share: float) -> bool:
    return point[1] == 0.0 or abs(point[1]) <= share * point[3] < math.inf


@helper
def _differ(a: Point, b: Point) -> bool:
    return a[1] < 0.0 < b[1] or b[1] < 0.0 < a[1]


@helper
def _solve_one(code: Any, v: Any, start: float, low: float, high: float) -> tuple[float, Point]:
    """Damped steps until f changes sign. If they stall, look further and further to each side."""
    here = first = _at(code, v, start)
    for _ in range(30):
        if _is_root(here, _LOST) and here[2] != 0.0:
            return 0.0, here
        step, is_lower = min(max(here[0] - here[1] / here[2], low), high) - here[0], False
        for _ in range(30 if 0.0 < abs(step) < math.inf else 0):
            trial = _at(code, v, here[0] + step)
            if _differ(here, trial):
                status, trial = _close_in(code, v, here, trial)
                if not status:
                    return status, trial
                break
            if abs(trial[1]) < abs(here[1]):
                here, is_lower = trial, True
                break
            step *= 0.5
        if not is_lower:
            break
    return _scan(code, v, first, low, high)


@helper
def _scan(code: Any, v: Any, first: Point, low: float, high: float) -> tuple[float, Point]:
    near = far = worst = first
    reach, status = 1e-3 * max(abs(first[0]), 1e-3), failures.UNDEFINED
    for k in range(400):
        # The two sides take turns. `near` is the last point on this one.
        end = max(low, -_LARGEST) if k & 1 else min(high, _LARGEST)
        x = max(first[0] - reach, end) if k & 1 else min(first[0] + reach, end)
        reach *= 1.3 if k < 150 else 30.0
        if x != near[0]:
            trial = _at(code, v, x)
            a, b = _toward_edge(code, v, near, trial)
            if trial[1] == 0.0 and trial[2] != 0.0:
                return 0.0, trial
            a = far if a[1] == 0.0 else a
            if _differ(a, b):
                outcome, found = _close_in(code, v, a, b)
                if not outcome:
                    return outcome, found
                status, worst = outcome, found
            elif status == failures.UNDEFINED and trial[1] == trial[1]:
                status = failures.NO_SIGN
            near = trial if trial[1] != 0.0 else near
        near, far = far, near
    return status, worst


@helper
def _toward_edge(code: Any, v: Any, a: Point, b: Point) -> tuple[Point, Point]:
    """If f is NaN at one, go from the other to the edge of its domain, or to a change of sign."""
    if (a[1] == a[1]) == (b[1] == b[1]):
        return a, b
    inside, outside = (a, b[0]) if a[1] == a[1] else (b, a[0])
    for _ in range(64):
        trial = _at(code, v, _between(inside[0], outside))
        if _differ(inside, trial):
            return inside, trial
        inside, outside = (trial, outside) if trial[1] == trial[1] else (inside, trial[0])
    return inside, inside


@helper
def _between(a: float, b: float) -> float:
    """The middle one of the floats between them."""
    i, j = bits_of(abs(a)) * (1 if a > 0.0 else -1), bits_of(abs(b)) * (1 if b > 0.0 else -1)
    middle = (i >> 1) + (j >> 1) + (i & j & 1)
    return math.copysign(float_of(abs(middle)), middle)


@helper
def _close_in(code: Any, v: Any, a: Point, b: Point) -> tuple[float, Point]:
    """Newton's steps for as long as they do well, and bisection otherwise."""
    last, rises = math.inf, (b[1] > 0.0) == (b[0] > a[0])
    for k in range(300):
        best = a if abs(a[1]) < abs(b[1]) else b
        # Across a pole the sign changes against the slope.
        is_crossing = best[2] >= 0.0 if rises else best[2] <= 0.0
        if _is_root(best, _LOST) and is_crossing:
            return 0.0, best
        x = best[0] - best[1] / best[2]
        if not (min(a[0], b[0]) < x < max(a[0], b[0]) and abs(x - best[0]) < 0.4 * last):
            x = 0.5 * (a[0] + b[0]) if k < 12 and k % 3 < 2 else _between(a[0], b[0])
        if x == a[0] or x == b[0]:
            return 0.0 if _is_root(best, _ROUGH) and is_crossing else failures.JUMP, best
        last, trial = abs(x - best[0]), _at(code, v, x)
        if trial[1] == 0.0:
            return 0.0, trial
        if trial[1] != trial[1]:
            return failures.JUMP, trial
        a, b = (a, trial) if _differ(a, trial) else (trial, b)
    return failures.JUMP, a


@helper
def _solve_system(code: Any, v: Any, given: Any, found: Any, work: Any) -> float:
    """A step is damped until the next one, by the same Jacobian, would be shorter (Deuflhard 2004).

    A start from which that fails, as one of zeros may, is moved by more each time.
    """
    n, own = int64(code[VARIABLES]), listed(code, 0)[0]
    x, inverse, step, scale = (
        advanced(v, int64(code[LEAVES])),
        advanced(found, n),
        work,
        advanced(work, n),
    )
    for attempt in range(12):
        for i in range(n):
            low, high, start = given[n + i], given[2 * n + i], given[i]
            move = attempt * attempt * 0.1 * math.sin(2.4 * (attempt + 1) * (i + 1))
            x[i] = _inside(start + move * (abs(start) if start else 1.0), low, high)
        machine.run(code, v, int64(code[UNIFORM]), int64(code[SIZE]), int64(1))
        for _ in range(100):
            if not _invert(n, v, advanced(own, n), inverse, advanced(work, 4 * n)):
                break
            is_root = True
            for i in range(n):
                found[i], noise = x[i], v[int64(own[n + n * n + i])]
                step[i] = _newton_step(n, v, own, inverse, i)
                is_root &= _is_root((x[i], v[int64(own[i])], 1.0, noise), _LOST)
                scale[i] = 1.0 / (abs(x[i]) + abs(step[i]) + 1e-300)
            if is_root:
                for i in range(n):
                    found[i] += step[i]
                return 0.0
            if not _damped_step(code, v, given, found, work):
                break
    return failures.UNSOLVED


@helper
def _newton_step(n: int, v: Any, own: Any, inverse: Any, i: int) -> float:
    total = 0.0
    for j in range(n):
        total -= inverse[i * n + j] * v[int64(own[j])]
    return total


@helper
def _damped_step(code: Any, v: Any, given: Any, found: Any, step: Any) -> bool:
    n, own = int64(code[VARIABLES]), listed(code, 0)[0]
    x, scale, length = advanced(v, int64(code[LEAVES])), advanced(step, n), 1.0
    for _ in range(25):
        for i in range(n):
            # It may go most of the way to an end of its bracket, where f is often undefined.
            low, high = 0.9 * (given[n + i] - found[i]), 0.9 * (given[2 * n + i] - found[i])
            x[i] = found[i] + min(max(length * step[i], low), high)
        machine.run(code, v, int64(code[UNIFORM]), int64(code[SIZE]), int64(1))
        before, after, is_root = 0.0, 0.0, True
        for i in range(n):
            before += (scale[i] * step[i]) ** 2
            after += (scale[i] * _newton_step(n, v, own, advanced(found, n), i)) ** 2
            is_root &= _is_root((x[i], v[int64(own[i])], 1.0, v[int64(own[n + n * n + i])]), _LOST)
        if is_root or after < (1.0 - 0.1 * length) * before:
            return True
        length *= 0.5
    return False


@helper
def _invert(n: int, v: Any, entries: Any, inverse: Any, a: Any) -> bool:
    """Gauss–Jordan elimination with partial pivoting, each row first scaled to a unit size."""
    for i in range(n):
        size = 0.0
        for j in range(n):
            size += abs(v[int64(entries[i * n + j])])
        for j in range(n):
            a[i * n + j], inverse[i * n + j] = v[int64(entries[i * n + j])] / size, (i == j) / size
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            best = i if abs(a[i * n + k]) > abs(a[best * n + k]) else best
        pivot = a[best * n + k]
        if not abs(pivot) > 0.0:
            return False
        for matrix in (a, inverse):
            for j in range(n):
                moved = matrix[best * n + j] / pivot
                matrix[best * n + j] = matrix[k * n + j]
                matrix[k * n + j] = moved
        for i in range(n):
            factor = a[i * n + k] if i != k else 0.0
            for j in range(n if factor else 0):
                a[i * n + j] -= factor * a[k * n + j]
                inverse[i * n + j] -= factor * inverse[k * n + j]
    return True
