"""The oracle: exact answers for problems whose states can be listed. No torch."""

from zdeep.exact.belief import belief_log_z
from zdeep.exact.evaluation import evaluate
from zdeep.exact.limit import optimal
from zdeep.exact.solution import Solution
from zdeep.exact.solver import solve
from zdeep.exact.thermal import sweep

__all__ = ["Solution", "belief_log_z", "evaluate", "optimal", "solve", "sweep"]
