"""Systems and sections, and the checked, traced form in which solvers take them."""

from smst_jax.system.model import Model
from smst_jax.system.sections import Plane, PlaneLabel, Section
from smst_jax.system.systems import SlowFast, System, as_state

__all__ = ["Model", "Plane", "PlaneLabel", "Section", "SlowFast", "System", "as_state"]
