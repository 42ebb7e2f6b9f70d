"""Say, in plain sentences that name the parameters, what is wrong with a fit."""

from relaplace.fitting.diagnosis.findings import diagnose, of_reports
from relaplace.fitting.diagnosis.stalls import of_start
from relaplace.fitting.diagnosis.verdict import Ending, moved, named

__all__ = ["Ending", "diagnose", "moved", "named", "of_reports", "of_start"]
