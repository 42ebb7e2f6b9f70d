"""Slips that leave a model able to run. Each could be meant, so it is a problem and no error."""

from relaplace.slips.forgotten import not_random
from relaplace.slips.times import irregular_times

__all__ = ["irregular_times", "not_random"]
