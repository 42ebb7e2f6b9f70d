"""Integrate a function and its derivatives, by halving the panels on which they are not yet smooth.

A panel is one tile: Gauss's rule of 30 points, and a point just within each edge. Its error is read
from the last Legendre coefficients, and from how well the polynomial predicts the edges. Towards an
infinite limit, panels are in s = reach / (x − origin).

The cells are the leaves and the two limits; and then the integrals, and where any failure was. The
lists are the integrands that must be continuous, the other integrands, the arguments of
exponentials, and the steps that move with the parameters.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from relaplace.support.kernels.jit import advanced, helper, inlined, int64, kernel, pointer
from relaplace.tape.routines import machine
from relaplace.tape.routines.machine import GIVEN, LEAVES, UNIFORM, listed
from relaplace.tape.scalar import failures
from relaplace.tape.scalar.vectors import TILE, across, guarded, load, magnitude, product, store

_TOLERANCE, _OF_DERIVATIVES = 1e-11, 1e-9  # for each panel, as shares of ∫ |f|
_LEAST_ACCURATE = 1e-6  # that is accepted, where panels can be no narrower or no more
_FEW, _FOR_DERIVATIVES, _FOR_PEAKS, _MOST = 40, 300, 600, 4000  # panels
_OCTAVES, _HALVINGS = 50, 5  # of the search for a function that is zero at every first point
# Neither is round, so that no edge falls on a step or at the end of a domain.
_REACH, _SPLIT = 4.1357, 0.4961


def _rules() -> Any:
    """Rows of points, of weights, of four Legendre coefficients, and of the misfit at each edge."""
    points, weights = legendre.leggauss(TILE - 2)
    edges, degrees = np.array([-1.0, 1.0]) * (1 - 1e-12), np.arange(TILE - 2)
    coefficients = (degrees[:, None] + 0.5) * legendre.legvander(points, TILE - 3).T * weights
    inner = [
        weights,
        *coefficients[[22, 23, 28, 29]],
        *legendre.legvander(edges, TILE - 3) @ coefficients,
    ]
    rows = np.pad(np.array([points, *inner]), ((0, 0), (1, 1)))
    rows[0, [0, -1]], rows[-2, 0], rows[-1, -1] = edges, -1.0, -1.0
    rows[-2:] *= 1 - points[-1]
    return rows.ravel()


_RULES = _rules()
_POINTS, _WEIGHTS, _EARLIER, _LAST, _EDGES = (TILE * k for k in (0, 1, 2, 4, 6))
# A panel's record. Each integrand then has its integral, that of its size, and its error.
_LOW, _HIGH, _TAIL, _DEPTH, _HIDDEN, _BAD, _PLACE, _JUMPS, _EDGE_ERROR, _SUMS = range(10)


@kernel
def integrate(code_end: Any, cells_end: Any) -> float:
    code, cells = machine.beginnings(code_end, cells_end)
    size, count = int64(code[machine.SIZE]), listed(code, 0)[1] + listed(code, 1)[1]
    a, b = cells[int64(code[LEAVES])], cells[int64(code[LEAVES]) + 1]
    v, found = machine.allocate((size + 2) * TILE + count), advanced(cells, int64(code[GIVEN]))
    machine.prepare(code, cells, v, int64(TILE))
    for k in range(int64(code[UNIFORM])):
        store(v, k * TILE, v[k * TILE])
    for k in range(count):
        found[k] = 0.0
    status, place = (0.0, 0.0) if a == a and b == b else (failures.NO_LIMIT, math.nan)
    for room in (_FEW, _MOST):
        if not status and a != b:
            panels = machine.allocate(room * (_SUMS + 3 * count))
            status, place = _refine(code, v, min(a, b), max(a, b), panels, room, found)
            machine.release(panels)
            if status >= 0.0:
                break
            status = 0.0
    for k in range(count):
        found[k] = math.nan if status else found[k] if a <= b else -found[k]
    cells_end[0] = place
    machine.release(v)
    return status


@helper
def _refine(
    code: Any, v: Any, a: float, b: float, panels: Any, room: int, found: Any
) -> tuple[float, float]:
    """The status, which is negative if it needs more room, and where it failed."""
    count = listed(code, 0)[1] + listed(code, 1)[1]
    width, sizes = _SUMS + 3 * count, advanced(v, (int64(code[machine.SIZE]) + 2) * TILE)
    origin = a if a > -math.inf else b if b < math.inf else 0.0
    reach, used = _REACH * max(1.0, 1e-6 * abs(origin)), 0
    for side in range(-1, 2):
        panel = advanced(panels, used * width)
        panel[_LOW], panel[_HIGH], panel[_TAIL], panel[_DEPTH] = 0.0, 1.0, side * reach, 0.0
        if not side:
            panel[_LOW] = a if a > -math.inf else origin - reach
            panel[_HIGH] = b if b < math.inf else origin + reach
        if not side or (a if side < 0 else b) == side * math.inf:
            _evaluate(code, v, panel, origin, (a, b))
            used += 1
    before = 0
    while before < used:
        before = used
        for k in range(count):
            found[k] = sizes[k] = 0.0
            for at in range(_SUMS + 3 * k, used * width, width):
                found[k], sizes[k] = found[k] + panels[at], sizes[k] + panels[at + 1]
        for place in range(before):
            panel = advanced(panels, place * width)
            if _is_rough(panel, sizes, count, used) and _can_split(panel) and used < _MOST:
                if used == room:
                    return -1.0, 0.0
                other = advanced(panels, used * width)
                other[_HIGH], other[_TAIL], used = panel[_HIGH], panel[_TAIL], used + 1
                other[_LOW] = panel[_HIGH] = (1 - _SPLIT) * panel[_LOW] + _SPLIT * panel[_HIGH]
                other[_DEPTH] = panel[_DEPTH] = panel[_DEPTH] + 1.0
                _evaluate(code, v, panel, origin, (a, b))
                _evaluate(code, v, other, origin, (a, b))
    return _verdict(panels, used, width, sizes)


@inlined
def _is_rough(panel: Any, sizes: Any, count: int, used: int) -> bool:
    if panel[_SUMS + 2] + panel[_EDGE_ERROR] > _TOLERANCE * sizes[0]:
        return True
    if sizes[0] == 0.0:  # Nothing has been found yet. Each halving of a tail doubles its reach.
        is_last = panel[_TAIL] != 0.0 and panel[_LOW] == 0.0
        if panel[_DEPTH] < (_OCTAVES if is_last else _HALVINGS):
            return True
    for k in range(1, count if used < _FOR_DERIVATIVES else 0):
        if panel[_SUMS + 3 * k + 2] > _OF_DERIVATIVES * sizes[k]:
            return True
    return used < _FOR_PEAKS and panel[_HIDDEN] != 0.0


@inlined
def _can_split(panel: Any) -> bool:
    width, least = panel[_HIGH] - panel[_LOW], 1e-150 if panel[_TAIL] else 1e-290
    is_lost = panel[_BAD] == math.inf or (panel[_BAD] > 0.0 and panel[_DEPTH] > 60)
    return width > max(5e-13 * max(abs(panel[_LOW]), abs(panel[_HIGH])), least) and not is_lost


@helper
def _verdict(panels: Any, used: int, width: int, sizes: Any) -> tuple[float, float]:
    size, total, worst, place, is_defined = sizes[0], 0.0, 0.0, 0.0, False
    for at in range(0, used * width, width):
        panel = advanced(panels, at)
        if panel[_BAD] > _TOLERANCE * size or panel[_BAD] == math.inf:
            return failures.NOT_FINITE, panel[_PLACE]
        k = int64(panel[_JUMPS])
        if k >= 0 and panel[_SUMS + 3 * k + 1] > 1e-14 * sizes[k]:
            return failures.MOVING, panel[_PLACE]
        total, is_defined = total + panel[_SUMS + 2], is_defined or panel[_BAD] >= 0.0
        if panel[_SUMS + 2] >= worst:
            worst, place = panel[_SUMS + 2], panel[_PLACE]
    if not is_defined:
        return failures.NOT_FINITE, place
    return 0.0 if total <= _LEAST_ACCURATE * size < math.inf else failures.ROUGH, place


@helper
def _evaluate(code: Any, v: Any, panel: Any, origin: float, limits: tuple[float, float]) -> None:
    rules, x = pointer(_RULES, 0), advanced(v, int64(code[LEAVES]) * TILE)
    slope = advanced(v, int64(code[machine.SIZE]) * TILE)
    half, own = 0.5 * (panel[_HIGH] - panel[_LOW]), advanced(slope, TILE)
    for lane in range(TILE):
        x[lane], slope[lane] = panel[_LOW] + half * (1.0 + rules[lane]), half
    for lane in range(TILE if panel[_TAIL] else 0):
        inverse = 1.0 / x[lane]
        x[lane], slope[lane] = (
            origin + panel[_TAIL] * inverse,
            half * inverse * abs(panel[_TAIL]) * inverse,
        )
    machine.run_tiles(code, v)
    (integrands, count), panel[_PLACE] = listed(code, 0), x[TILE // 2]
    panel[_BAD] = panel[_EDGE_ERROR] = 0.0
    f = advanced(v, int64(integrands[0]) * TILE)
    for k in range(count + listed(code, 1)[1]):
        store(own, 0, guarded(load(v, int64(integrands[k]) * TILE), load(slope, 0)))
        if across(load(own, 0)) * 0.0 != 0.0:
            _mend(own, f, x, panel, k == 0, not limits[1] - limits[0] < math.inf)
        tile, sums = load(own, 0), advanced(panel, _SUMS + 3 * k)
        sums[0] = across(product(tile, load(rules, _WEIGHTS)))
        sums[1] = across(product(magnitude(tile), load(rules, _WEIGHTS)))
        earlier, last = _larger(tile, rules, _EARLIER), _larger(tile, rules, _LAST)
        # Coefficients that fall fast go on falling, up to the degree for which the rule is exact.
        sums[2] = last * min(1.0, (3.0 * last / earlier) ** 3) if last > 1e-11 * sums[1] else 0.0
        if k == 0:
            edges = _larger(tile, rules, _EDGES) if own[0] or own[TILE - 1] else 0.0
            panel[_EDGE_ERROR] = max(edges - 0.1 * last, 0.0) + max(panel[_BAD], 0.0)
    is_last, is_finite = panel[_TAIL] != 0.0 and panel[_LOW] == 0.0, panel[_TAIL] == 0.0
    at_limits = is_finite and panel[_LOW] == limits[0], is_finite and panel[_HIGH] == limits[1]
    panel[_HIDDEN] = _hides_peak(code, v, is_last, at_limits)
    panel[_JUMPS] = _jumping(code, v) if panel[_DEPTH] >= 12 else -1


@inlined
def _larger(tile: Any, rules: Any, row: int) -> float:
    first = abs(across(product(tile, load(rules, row))))
    return max(first, abs(across(product(tile, load(rules, row + TILE)))))


@helper
def _mend(own: Any, f: Any, x: Any, panel: Any, is_value: bool, is_endless: bool) -> None:
    """A formula may overflow far out, where f has long since vanished. There it counts as zero.

    _BAD says how much of f is left beside such points, or is −1 if there are only those.
    """
    beside, has_any = 0.0, False
    for lane in range(TILE):
        if own[lane] * 0.0 == 0.0:
            has_any = True
            continue
        is_edge = lane == 0 or lane == TILE - 1
        if is_value and not is_edge:
            panel[_PLACE], panel[_BAD] = x[lane], 0.0 if is_endless else math.inf
        for other in (max(lane - 1, 0), min(lane + 1, TILE - 1)):
            if f[other] * 0.0 == 0.0 and not (is_edge and (panel[_LOW] == 0.0 or not is_endless)):
                beside = max(beside, abs(f[other] * x[other]) + abs(f[other]))
        if is_edge or not 1e-100 < abs(f[lane]) < math.inf or is_value:
            own[lane] = 0.0
    if is_value and panel[_BAD] < math.inf:
        panel[_BAD] = 1e14 * beside if has_any else -1.0


@helper
def _hides_peak(code: Any, v: Any, is_last: bool, at_limits: tuple[bool, bool]) -> bool:
    """Whether an exponential may rise between the points, from values too small to show it."""
    (arguments, count), t = listed(code, 2), pointer(_RULES, 0)
    for k in range(count):
        g = advanced(v, int64(arguments[k]) * TILE)
        if is_last and g[1] < -5.0 and g[1] - g[2] > -1e-13 * g[1]:
            return True
        # Beside a limit it need be nothing like a parabola, as a gamma's log density is not.
        if at_limits[0] and g[2] + 8.0 < g[1] < 0.0:
            return True
        if at_limits[1] and g[TILE - 3] + 8.0 < g[TILE - 2] < 0.0:
            return True
        for lane in range(TILE):
            is_top = g[lane] >= g[max(lane - 1, 0)] and g[lane] >= g[min(lane + 1, TILE - 1)]
            if is_top and -math.inf < g[lane] < 0.0:
                if min(g[max(lane - 1, 0)], g[min(lane + 1, TILE - 1)]) == -math.inf:
                    return True
                i = min(max(lane, 1), TILE - 2)
                left, right = t[i] - t[i - 1], t[i + 1] - t[i]
                rise, fall = (g[i] - g[i - 1]) / left, (g[i] - g[i + 1]) / right
                vertex = t[i] - 0.5 * left + 0.5 * (left + right) * rise / (rise + fall)
                if (rise + fall) * (left + right) > 8.0 and abs(vertex) < 1.001:
                    return True
    return False


@helper
def _jumping(code: Any, v: Any) -> int:
    """An integrand that must be continuous and is not, where a step that moves changes. Or −1."""
    (steps, count), (integrands, continuous) = listed(code, 3), listed(code, 0)
    for k in range(count):
        step = advanced(v, int64(steps[k]) * TILE)
        for lane in range(TILE - 1):
            for j in range(continuous if abs(step[lane] - step[lane + 1]) > 0.0 else 0):
                g = advanced(v, int64(integrands[j]) * TILE)
                left = abs(g[lane] - g[max(lane - 1, 0)])
                right = abs(g[min(lane + 2, TILE - 1)] - g[lane + 1])
                if abs(g[lane + 1] - g[lane]) > 100 * (left + right) + 1e-6 * abs(g[lane]):
                    return j
    return -1
