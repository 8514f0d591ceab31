"""Normal forms, whose curves are known."""

import smst_jax as smst


def rotation(x, y, growth, speed=1.0):
    return [growth * x - speed * y, growth * y + speed * x]


def _takens(t, z, p):
    (x, y), b = z, p["b"] - p["shift"] ** 2
    return [y, p["a"] + b * x + x**2 - x * y]


def _bautin(t, z, p):
    return rotation(*z, p["a"] + (p["b"] - p["shift"] ** 2) * (z @ z) - (z @ z) ** 2, 2.0)


def _zero_hopf(t, z, p):
    x, y, w = z
    return [*rotation(x, y, p["b"] - 1.2 * w + 0.5 * w**2), p["a"] + w**2 + x**2 + y**2]


def _double_hopf(t, z, p):
    r, s = z[:2] @ z[:2], z[2:] @ z[2:]
    return [*rotation(*z[:2], p["a"] - r - 0.5 * s), *rotation(*z[2:], p["b"] - 0.3 * r - s, 1.37)]


CUSP = smst.System(lambda t, z, p: p["a"] + (p["b"] - p["shift"] ** 2) * z - z**3, names="x")
TAKENS = smst.System(_takens, names=("x", "y"))
BAUTIN = smst.System(_bautin, names=("x", "y"))
ZERO_HOPF = smst.System(_zero_hopf, names=("x", "y", "w"))
DOUBLE_HOPF = smst.System(_double_hopf, names=("x", "y", "u", "v"))
BOX = {"a": (-1, 1), "b": (-1, 1)}


def first_event(system, state, kind, a, b, within=BOX):
    point = smst.equilibrium(system, {"a": a, "b": b, "shift": 0.0}, state)
    return next(x for x in smst.continuation(point, "a", within=within).events if x.kind == kind)


def curve_of(event, within=BOX):
    return smst.continuation(event, "b", free="a", within=within)
