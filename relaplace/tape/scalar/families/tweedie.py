"""The sums behind the Tweedie distribution, over its number j of gammas.

With power 1 + s = 2 − r, the arguments are g = log(xʳ / dispersion), the power, and u = log(mean /
x). The terms peak near J = eᵍ / r, with variance J s. Each is written in w = log(j / J), by
Stirling's formula and its error, so that nothing large cancels at either end of the power.
"""

import math
from collections.abc import Callable

from relaplace.support.kernels.jit import helper, inlined, kernel
from relaplace.tape.scalar.families import jets, memo
from relaplace.tape.scalar.families.incomplete import expm1_gap, log_tail, stirling_error
from relaplace.tape.scalar.families.jets import Jet

Term = Callable[[Jet, Jet, Jet, Jet, Jet, bool], Jet]

_LOG_TWO_PI = math.log(2 * math.pi)
_NEGLIGIBLE = 42.0  # how far a term's log may fall below the largest before the rest are left out
_MOST_TERMS = 2000  # on each side; the widest sum takes a few hundred
_STEP = 0.6  # standard deviations, at which the trapezoid rule is exact for a bell
_NEAR_GAMMA = 5e-4
_NEAR_POISSON = 0.01
_USUAL = 0.05  # how far a power is from both its ends, for the quicker formulas


@kernel
def tweedie_deviance(order: int, axes: int, x: float, y: float, w: float) -> float:
    """Half the unit deviance over xʳ, in (u, power)."""
    u, power, _ = jets.seeds(order, axes, x, y, w)
    return jets.partial(_scaled_gap(u, 2.0 - power) + _scaled_gap(-u, power - 1.0))


@kernel
def log_tweedie_peak(order: int, axes: int, x: float, y: float, w: float) -> float:
    """The log of x times the density at x, were x the mean, in (g, power)."""
    g, power, _ = jets.seeds(order, axes, x, y, w)
    if order < 2 and 1.0 + _USUAL < y < 2.0 - _USUAL and -30.0 < x < 7.0:
        middle = math.exp(x) / (2.0 - y)
        if middle + 12.0 * math.sqrt(middle) + 30.0 < memo.ROWS:
            return jets.partial(_peak_by_ratios(g, power, max(int(middle), 1)))
    return jets.partial(_log_peak(g, power, jets.constant(g, 0.0), False))


@kernel
def log_tweedie_lower(order: int, axes: int, x: float, y: float, w: float) -> float:
    """log P(X ≤ x), in (g, power, u)."""
    g, power, u = jets.seeds(order, axes, x, y, w)
    return jets.partial(_log_tail(g, power, u, False))


@kernel
def log_tweedie_upper(order: int, axes: int, x: float, y: float, w: float) -> float:
    """log P(X > x), in (g, power, u)."""
    g, power, u = jets.seeds(order, axes, x, y, w)
    return jets.partial(_log_tail(g, power, u, True))


@helper
def _scaled_gap(u: Jet, r: Jet) -> Jet:
    """(eʳᵘ − 1 − r u) / r, which is smooth through r = 0."""
    product = r * u
    if r > _USUAL or not abs(jets.value(product)) < 0.5:
        return expm1_gap(product) / r
    total = term = 0.5 * product * u
    for k in range(3, 30):
        term *= product * (1.0 / k)
        if k > 5 and not jets.matters(term, total):
            break
        total += term
    return total


@helper
def _worked_out(j: int, at: float) -> tuple[float, float, float, float]:
    power = jets.seeds(1, 0, at, 0.0, 0.0)[0]
    own, following = jets.constant(power, float(j)), jets.constant(power, j + 1.0)
    each = (2.0 - power) / (power - 1.0)
    errors = stirling_error(own) + stirling_error(own * each)
    change = errors - stirling_error(following) - stirling_error(following * each)
    ratio = jets.exp(change + (1.0 - j * math.log1p(1.0 / j) - math.log(j + 1.0)) / (power - 1.0))
    rest = 0.5 * jets.log(each) - _LOG_TWO_PI - errors
    found = jets.value(ratio), jets.partial(ratio), jets.value(rest), jets.partial(rest)
    memo.keep(j, at, found)
    return found


@inlined
def _shared(j: int, power: Jet) -> tuple[Jet, Jet]:
    """What depends on j and the power alone, with one derivative.

    The first is the next term over this one, but for a factor J^(1/s). The second is the log of
    this term, were J equal to j.
    """
    is_known, a, b, c, d = memo.recall(j, jets.value(power))
    if not is_known:
        a, b, c, d = _worked_out(j, jets.value(power))
    return jets.compose(power, a, b, 0.0, 0.0), jets.compose(power, c, d, 0.0, 0.0)


@helper
def _peak_by_ratios(g: Jet, power: Jet, first: int) -> Jet:
    """Each term from the one before, outwards from near the largest: ten times quicker."""
    s, log_peak = power - 1.0, g - jets.log(2.0 - power)
    factor, total = jets.exp(log_peak / s), jets.constant(g, 1.0)
    term = jets.constant(g, 1.0)
    for j in range(first, memo.ROWS):
        term *= factor * _shared(j, power)[0]
        total += term
        if term < 1e-18:
            break
    term = jets.constant(g, 1.0)
    for j in range(first - 1, 0, -1):
        term /= factor * _shared(j, power)[0]
        total += term
        if term < 1e-18:
            break
    fall = first * expm1_gap(log_peak - math.log(first)) / s
    return _shared(first, power)[1] - fall + jets.log(total)


@inlined
def _log_poisson(j: Jet, log_ratio: Jet) -> Jet:
    """The log probability of j, where `log_ratio` is log(mean / j)."""
    return -j * expm1_gap(log_ratio) - stirling_error(j) - 0.5 * (jets.log(j) + _LOG_TWO_PI)


@helper
def _density_term(j: Jet, w: Jet, r: Jet, s: Jet, u: Jet, upper: bool) -> Jet:
    each = r / s
    errors = stirling_error(j) + stirling_error(j * each)
    return 0.5 * jets.log(each) - _LOG_TWO_PI - j * expm1_gap(-w) / s - errors


@helper
def _log_gamma_tail(shape: Jet, t: Jet, upper: bool) -> Jet:
    endless = jets.constant(t, math.inf)
    return log_tail(endless, shape, -t) if upper else log_tail(shape, endless, t)


@helper
def _tail_term(j: Jet, w: Jet, r: Jet, s: Jet, u: Jet, upper: bool) -> Jet:
    """The chance of j gammas, and that their sum is in the tail.

    Near the Poisson that is a step in j, so the sum is taken by parts. Its term is then the chance
    that the j-th gamma is the one to pass x, and that there are fewer than j, or that many or more.
    """
    t = -s * u - w
    if s >= _NEAR_POISSON:
        return _log_poisson(j, r * u - w) + _log_gamma_tail(j * r / s, t, upper)
    beyond = t > 0.0 or j == 1.0
    passes = _log_gamma_tail(j * r / s, t, beyond)
    if j > 1.0:
        earlier = _log_gamma_tail((j - 1.0) * r / s, t - jets.log1p(-1.0 / j), beyond)
        passes, other = (passes, earlier) if beyond else (earlier, passes)
        passes += jets.log1mexp(other - passes)
    return passes + _log_gamma_tail(j, r * u - w, not upper)


def _summing(term: Term) -> Callable[[Jet, Jet, Jet, Jet, Jet, bool], Jet]:
    @helper
    def log_sum(g: Jet, r: Jet, s: Jet, u: Jet, centre: Jet, upper: bool) -> Jet:
        """Go outwards from w = centre. A wide bell's sum is its integral, in far fewer steps."""
        log_peak = g - jets.log(r)
        middle = jets.exp(log_peak + centre)
        wide = middle * s > 6.0 and middle > 100.0 * s
        log_step = 0.5 * (jets.log(s) - log_peak - centre) + math.log(_STEP)
        step, first = jets.exp(log_step), max(jets.value(middle) // 1.0, 1.0)
        top = jets.constant(g, -math.inf)
        total = jets.constant(g, 0.0)  # the sum is total · exp(top)
        for side in (1, -1):
            for k in range(side < 0, _MOST_TERMS):
                if wide:
                    w = centre + side * k * step
                    j = jets.exp(log_peak + w)
                    each = log_peak + w + log_step
                elif first + side * k >= 1.0:
                    j = jets.constant(g, first + side * k)
                    # Every term shares one rounding error, which then only shifts the bell.
                    w = math.log(first) - log_peak + math.log1p(side * k / first)
                    each = jets.constant(g, 0.0)
                else:
                    break
                each += term(j, w, r, s, u, upper)
                if each > top + _NEGLIGIBLE:
                    top, total = each, jets.constant(g, 1.0)
                elif each > top:
                    top, total = each, 1.0 + total * jets.exp(top - each)
                elif each > top - _NEGLIGIBLE:
                    total += jets.exp(each - top)
                elif k > 1:
                    break
            else:
                return math.nan
        return top + jets.log(total)

    return log_sum


_sum_density, _sum_tail = _summing(_density_term), _summing(_tail_term)


@helper
def _direct_peak(g: Jet, r: Jet, s: Jet, u: Jet, upper: bool) -> Jet:
    return _sum_density(g, r, s, u, u, upper)


@helper
def _direct_tail(g: Jet, r: Jet, s: Jet, u: Jet, upper: bool) -> Jet:
    """The tail away from the mean is summed, unless it is the larger by far."""
    side, centre, tail = u < 0.0, jets.constant(g, 0.0), jets.constant(g, 0.0)
    for _ in range(2):
        tail = _sum_tail(g, r, s, u, centre, side)
        if not side and s >= _NEAR_POISSON:
            tail = jets.logaddexp(tail, -jets.exp(g + r * u) / r)
        if side or not tail > -0.1:
            break
        side, centre = True, r * u if s >= _NEAR_POISSON else -s * u
    return tail if side == upper else jets.log1mexp(tail)


def _up_to_gamma(direct: Callable[..., Jet]) -> Callable[[Jet, Jet, Jet, bool], Jet]:
    @helper
    def function(g: Jet, power: Jet, u: Jet, upper: bool) -> Jet:
        """J is infinite at a power of 2, but the sum is smooth there, and is extrapolated to it."""
        if not (power > 1.0 and power <= 2.0 and math.isfinite(jets.value(g) + jets.value(u))):
            return math.nan
        r = 2.0 - power
        spacing = _NEAR_GAMMA * math.exp(min(jets.value(g), 0.0)) / (1.0 + abs(jets.value(u)))
        if r >= spacing:
            return direct(g, r, power - 1.0, u, upper)
        total = jets.constant(g, 0.0)
        for i in range(1, 6):
            weight = jets.constant(g, 1.0)
            for k in range(1, 6):
                if k != i:
                    weight *= (r / spacing - k) / (i - k)
            node = jets.constant(g, i * spacing)
            total += weight * direct(g, node, 1.0 - node, u, upper)
        return total

    return function


_log_peak, _log_tail = _up_to_gamma(_direct_peak), _up_to_gamma(_direct_tail)
