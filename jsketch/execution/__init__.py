"""How a call runs: its entry, compiled functions, control flow, and the platform.

docs/architecture.md explains these four parts. The other modules in this folder support them.
"""

from jsketch.execution.batching import first_success, itemwise, unless
from jsketch.execution.branching import switch
from jsketch.execution.compiling import Untraceable, compiled
from jsketch.execution.control import SCAN_KEEPS_RULES, cond, repeat, scan, while_loop
from jsketch.execution.deferring import per_platform, shares_buffer
from jsketch.execution.entry import at_top_level, derivative_rule, entry_point, warn
from jsketch.execution.host import has_tracer, is_eager, snapshot
from jsketch.execution.meshes import placed_like, vary, varying_axes
from jsketch.execution.pytrees import pytree, static, stop_gradient
from jsketch.execution.traced import Traced
