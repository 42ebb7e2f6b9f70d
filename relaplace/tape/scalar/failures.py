"""Why a routine found nothing. Its node has one of these as its value, or zero if it succeeded."""

REASONS = (
    "a root or an integral has no finite derivative, at x = {}",
    "rl.root found no root: f does not change sign anywhere that it was tried, from {}",
    "rl.root found no root: f changes sign at x = {}, but by a jump or a pole",
    "rl.root did not converge from any start near {}. The equations may have no solution",
    "rl.root found f to be NaN at x = {}, and wherever else it was tried",
    "rl.root has a bracket whose lower end, {}, is not below its upper end",
    "rl.quad found f to be infinite or NaN at x = {}",
    "rl.quad did not converge near x = {}. The integral may be infinite, or f too rough there",
    "rl.quad found a step or a kink in f, at x = {}, that moves with the parameters. Derivatives "
    "need that point to be a limit, so split the integral there",
    "rl.quad has a limit that is {}",
)
NO_SIGN, JUMP, UNSOLVED, UNDEFINED, EMPTY, NOT_FINITE, ROUGH, MOVING, NO_LIMIT = (
    float(k) for k in range(1, len(REASONS))
)


def explained(status: float, place: float) -> str:
    return REASONS[int(status)].format(f"{place:.6g}".replace("nan", "NaN"))
