"""Where a trajectory goes in the end, as far as a simulation can tell."""

import numpy as np

from smst_jax.core.failure import SolveError
from smst_jax.orbits.search.arcs import Arc
from smst_jax.orbits.search.recurrence import MAX_STEPS, NeverRepeats, Settles, cycle_candidates
from smst_jax.orbits.solving import SearchError
from smst_jax.system import Model


def attractor(model: Model, start: np.ndarray, max_steps: int = MAX_STEPS) -> tuple[str, Arc]:
    """An `"equilibrium"`, one period of a `"cycle"`, or the later half of a `"trajectory"`."""
    try:
        candidates = cycle_candidates(model, start, max_steps)
        cycles = (x for x in candidates if x.is_attractor or x.has_closed)
        return "cycle", next(cycles).arc
    except Settles as end:
        return "equilibrium", Arc.constant(end.arc.values[-1, -1])
    except NeverRepeats as end:
        return "trajectory", end.arc.between(end.arc.t[len(end.arc.t) // 2], end.arc.t[-1])
    except SearchError as error:
        raise SolveError(str(error).replace("the orbit", "the attractor")) from None
