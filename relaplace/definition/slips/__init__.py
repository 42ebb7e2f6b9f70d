"""Slips that leave a model able to run. Each could be meant, so it is a problem and no error."""

from relaplace.definition.slips.forgotten import not_random
from relaplace.definition.slips.times import irregular_times

__all__ = ["irregular_times", "not_random"]
