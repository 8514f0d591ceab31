"""One member of a family as a function of its coordinates, for a root solve to move."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.options import DEFAULT_TOL, Options
from smst_jax.core.failure import spoil
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import frozen, is_staged
from smst_jax.manifolds.flow import bundle
from smst_jax.manifolds.flow.along import Along
from smst_jax.manifolds.flow.families import Family, Launch
from smst_jax.manifolds.flow.initial import arrival
from smst_jax.manifolds.flow.progress import Task
from smst_jax.manifolds.goal import Goal
from smst_jax.manifolds.slow import follow_sheet
from smst_jax.system import Model, Plane


class Shot(NamedTuple):
    task: Task
    side: Array
    start: Array
    end: Array
    #: How far, in each variable, the start may be from the manifold.
    doubt: Array


@dataclasses.dataclass(frozen=True)
class Leg:
    """Its coordinates are the time on the slow manifold, then turns of the side from `side`."""

    family: Family
    side: Array
    #: Orthonormal columns normal to `side`.
    turns: Array

    @classmethod
    def of(cls, family: Family, side: Array) -> Self:
        return cls(family, side, _complement(frozen(side)))

    def shoot(self, model: Model | None, place: Array, nudge: Array, tol: Array) -> Shot:
        """Follow a member to the section, with a new slow manifold if `model` is given."""
        launch = self.family._launch
        launch = launch if model is None else _moved(launch, model)
        side = _turned(self.side, self.turns, place)
        t = place[:1] * (launch.along.t[-1] / self.family._launch.along.t[-1])
        _, starts, doubt = launch.starts(t, side[None])
        task, start = Task(launch.along.model, self.family._goal, tol), starts[0] + nudge
        end = arrival(task, start, self.family._max_steps)[2]
        return Shot(task, side, start, end, _doubt(*frozen((launch, doubt))))


def movable(family: Family) -> np.ndarray:
    """Which coordinates vary among a family's members."""
    sides, times = family._shape
    return np.array([times > 1] + [sides > 1] * (family.side.shape[-1] - 1))


def _moved(launch: Launch, model: Model) -> Launch:
    old = launch.along
    goal = _same_reach(old)
    options = Options.of(DEFAULT_TOL, None, None)
    if is_staged(model, old):
        options = Options.of(DEFAULT_TOL, 2 * old.values.shape[1] - 4, len(old.values))
    gamma = follow_sheet(model, old.values[0, 0], goal, options, throw=False)
    values = _spoil(gamma._values, gamma._reason.failed)
    along = Along(model, gamma.t, values, frozen(gamma.error))
    guide = bundle.guides(frozen(along), launch.sign, launch.guide.shape[-1])
    return dataclasses.replace(launch, along=along, guide=guide)


_spoil = jax.jit(spoil)


@jax.jit
def _same_reach(along: Along) -> Goal:
    """The end of a slow manifold, as a section if a slow variable is monotone. For other
    parameters, the same duration might run past a fold."""
    z = frozen(along.points)
    changes = z[1:] - z[:-1]
    is_fit = (changes > 0).all(axis=0) | (changes < 0).all(axis=0)
    is_fit &= (np.arange(z.shape[1]) >= along.model.fast_count) & (along.t[-1] > 0)
    evenness = jnp.abs(changes[-1] / (z[-1] - z[0]))
    normal = (np.arange(z.shape[1]) == jnp.argmax(jnp.where(is_fit, evenness, -1.0))) * is_fit * 1.0
    plane = Plane(normal.astype(float), normal @ along.values[-1, -1], jnp.zeros(()))
    return Goal(plane, jnp.where(is_fit.any(), 1.0, along.t[-1]))


@jax.jit
def _complement(side: Array) -> Array:
    return jnp.linalg.qr(side[:, None], mode="complete")[0][:, 1:]


@jax.jit
def _turned(side: Array, turns: Array, place: Array) -> Array:
    turned = side + turns @ place[1:]
    return turned / jnp.linalg.norm(turned)


@jax.jit
def _doubt(launch: Launch, angle: Array) -> Array:
    """The slow manifold's error, the fibre's, and the fibre's curvature."""
    share = launch.distance / launch.size
    return (launch.along.error + share * (angle[0] + share)) * launch.along.peak
