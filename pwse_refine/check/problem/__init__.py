"""The stated problem, and the lemmas that take it to the one that sets are proved for."""

from .disturbances import MOST_CORNERS, Disturbance, corners, summands_of, support
from .ends import highest_in_box, stated_ends, variable_ends
from .graph import SwitchingGraph
from .limits import MOST_ROWS, MOST_STATES, Limits, NodeLimits, combination, limits_of, no_limits
from .modes import Mode, System, closed
from .posed import AnyProblem, PosedProblem, counts_as_mode_known
from .statement import MOST_LETTERS, MOST_MODES, MOST_NODES, Ask, Plant, Statement
