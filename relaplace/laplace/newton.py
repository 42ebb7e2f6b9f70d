"""Minimise f over the random effects, by damped Newton steps.

Progress is measured by the Newton decrement λ = √(gᵀ H⁻¹ g), the distance to the mode in standard
deviations, which does not depend on how the random effects are scaled.

The search runs as it stands on an `Inner`, and compiled on a small model's arrays. Each provides
the few operations below.
"""

import math
from typing import Any

from relaplace.support.kernels.jit import shared

NEAR = 1e-4  # within this decrement, a step that does not shrink it fourfold is rounding noise
SINGULAR = 1e-13  # a pivot below this share of its diagonal entry is rounding noise too
_LEAST_DAMPING = 1.5 / 4**10
_STABLE = 1e-3  # the change in log det H that the last step may make
_VAGUE = 1e3  # a standard deviation so large that it may be that of a flat tail
_CONTRACTION = 0.2  # steps on an old factor go on while each shrinks the decrement by this

# What the search may meet that it leaves to its caller. The first two can be got over.
SADDLE, SHORT_STEPS, BAD_START, FIRST, SECOND, NO_CURVATURE, FLAT, ROUGH, FALLS, UNSETTLED = range(
    10
)


def anchor(own: Any) -> float:
    """Later moves begin from here. Gives f."""
    return own.anchor()


def move(own: Any, length: float) -> float:
    """Go this many steps from the anchor, and give f."""
    return own.move(length)


def solve(own: Any) -> float:
    """Make the step −H⁻¹ f_u by the factor as it is, and give the decrement."""
    return own.solve()


def factorise(own: Any, damping: float) -> float:
    """log det(H + damping · D), or NaN if that is not positive definite.

    D holds each row's absolute sum, so any damping over one makes the matrix diagonally dominant.
    """
    return own.factorise(damping)


def sizes(own: Any) -> tuple[float, float, bool]:
    """The largest entries of the anchor and of the step, and whether the step is lost in it."""
    return own.sizes()


def is_enough(own: Any) -> bool:
    """Whether the caller needs no more, given where the step leads."""
    return own.is_enough()


def meet(own: Any, event: int) -> bool:
    """Says whether it was got over."""
    return own.meet(event)


@shared
def search(
    own: Any,
    tolerance: float,
    patience: int,
    warm: bool,
    factored: bool,
    is_quadratic: bool,
    reuses: bool,
) -> bool:
    """Says whether it reached the mode. `reuses` is whether steps on an old factor are cheap."""
    previous, log_determinant, before, damping = math.inf, math.nan, math.nan, 0.0
    drifting = cuts = 0
    follows = warm and factored and not is_quadratic
    if not abs(anchor(own)) < math.inf:
        return meet(own, BAD_START)
    for iteration in range(patience):
        if follows:
            _follow_old_factor(own, tolerance, previous)
        if not (is_quadratic and log_determinant == log_determinant):
            log_determinant = factorise(own, 0.0)
        is_convex, follows = log_determinant == log_determinant, False
        if not is_convex:
            damping = max(damping / 16, _LEAST_DAMPING)
            while math.isnan(factorise(own, damping)):
                if damping > 1.0:
                    return meet(own, SECOND)
                damping *= 4
        decrement = solve(own)
        if not decrement < math.inf:
            return meet(own, FIRST)
        if not is_convex and is_quadratic and iteration > 30:
            return meet(own, NO_CURVATURE)
        anchor(own)
        if is_convex and (decrement <= tolerance or _is_rounding(own, decrement, previous)):
            # λ also vanishes where there is no mode, as in exp(u) alone, but then H keeps changing.
            is_trusted = warm and not is_quadratic and (iteration == 0 or tolerance > NEAR)
            if abs(log_determinant - before) < _STABLE or (
                is_trusted and not sizes(own)[1] > _VAGUE * decrement
            ):
                return True
            drifting += 1
            if drifting > 4:
                return meet(own, FLAT)
        if is_convex and is_enough(own):
            return True
        length = line_search(own, decrement) if is_convex or decrement >= NEAR else 0.0
        if length < 0.0:
            return meet(own, FALLS)
        if length == 0.0 and not meet(own, ROUGH if is_convex else SADDLE):
            return False
        cuts = cuts + 1 if length < 0.2 else 0
        previous, before = (decrement, log_determinant) if is_convex else (math.inf, before)
        if is_convex and not is_quadratic:
            if cuts >= 4 and not meet(own, SHORT_STEPS):
                return False
            follows, cuts = reuses and cuts < 4, cuts if cuts < 4 else 0
    return meet(own, UNSETTLED)


@shared
def noise(value: float) -> float:
    return 1e-13 * (1.0 + abs(value))


@shared
def _follow_old_factor(own: Any, tolerance: float, previous: float) -> None:
    """The first such step is the prediction û + (dû/dθ) δθ. None needs a Hessian."""
    while True:
        decrement = solve(own)
        if not decrement < _CONTRACTION * previous or (
            decrement <= tolerance and previous < math.inf
        ):
            return
        value, previous = anchor(own), decrement
        if not -math.inf < move(own, 1.0) <= value + noise(value):
            move(own, 0.0)
            return


@shared
def _is_rounding(own: Any, decrement: float, previous: float) -> bool:
    """Whether the step that is left is only noise, given the decrement before this one."""
    return previous / 4 < decrement < NEAR or (decrement < 1e-2 and sizes(own)[2])


@shared
def line_search(own: Any, decrement: float) -> float:
    """Move along the step to a lower value. It is halved, or doubled, as the values show.

    Gives the share of the step that was first good enough: 0 if none, and −1 if f has no floor.
    """
    value, slope, length = anchor(own), decrement * decrement, 1.0
    for _ in range(60):
        found = move(own, length)
        fall = value - found
        if -math.inf < found < -1e50 or fall > 1e30 * (1.0 + abs(value)):
            return -1.0
        if fall >= 1e-4 * length * slope - noise(value):
            # A quadratic would fall by half the slope. More is the mark of an exponential far out.
            if length == 1.0 and fall > 0.6 * slope and slope > 1.0:
                for doubling in range(1, 12):
                    lowest, found = found, move(own, float(1 << doubling))
                    if not -math.inf < found < lowest:
                        move(own, float(1 << doubling) / 2)
                        break
            return length if length == 1.0 or fall > 0 else 0.0
        if length == 1.0 and decrement < 10 * NEAR and -fall < 1e-3:
            return 1.0  # sums that cancel hide so small a fall, and the gradient will judge
        # The minimum of the parabola through what is known, kept within reason.
        shrink = 0.5 * length * slope / (length * slope - fall) if abs(fall) < math.inf else 0.0
        length *= min(max(shrink, 0.1 if length > 1e-3 else 1e-3), 0.5)
        largest, longest, _ = sizes(own)
        length = min(length, 1e6 * (1.0 + largest) / longest)
    move(own, 0.0)
    return 0.0
