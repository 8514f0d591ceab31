"""Small closed curves far from the rest of the critical manifold."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smst_jax as smst


def fast(x, y, p):
    """The graph of a rising function, and the ellipses (a - tilt b)² + b² = 1 around centres."""
    a, b = x[0] - p["centres"][:, 0], y[0] - p["centres"][:, 1]
    ellipses = 1 + p["used"] * ((a - p["tilt"] * b) ** 2 + b * b - 2)
    return (y[0] - x[0] - p["cubic"] * x[0] ** 3) * jnp.prod(ellipses)


SYSTEM = smst.SlowFast(fast, lambda x, y, p: 1.0, fast_names="x", slow_names="y")
SQUARE, TALL, WIDE = (
    [(-9e3, 1.1e4), (-1.2e4, 8e3)],
    [(-600, 700), (-1.2e4, 8e3)],
    [(-9e3, 1.1e4), (-60, 40)],
)
SIX = [(-7e3, 5e3), (-3e3, -9e3), (2e3, 6e3), (4e3, -2e3), (4.01e3, -2e3), (9e3, 3e3)]


@pytest.mark.parametrize(
    ("centres", "cubic", "tilt", "box"),
    [
        ([(500, -3200)], 1.0, 0.0, TALL),
        ([(-150, 7300)], 1.0, 0.0, TALL),
        ([(-150, 7300)], 1.0, 5.0, TALL),
        ([(6100, 23)], 1.0, 0.0, WIDE),
        ([(3100, -7000)], 1.0, -10.0, SQUARE),
        ([(5100, 5000)], 0.0, 0.0, SQUARE),
        ([(5010, 5000)], 0.0, 1.0, SQUARE),
        (SIX, 0.0, 0.0, SQUARE),
        (SIX, 1.0, 2.0, SQUARE),
    ],
)
def test_every_isola_is_found(centres, cubic, tilt, box):
    params = {"eps": 0.01, "cubic": cubic, "tilt": tilt}
    params |= {
        "centres": np.resize(centres, (6, 2)) * 1.0,
        "used": 1.0 * (np.r_[:6] < len(centres)),
    }
    manifold = smst.critical_manifold(SYSTEM, params, box)
    folds = sorted((x + side * tilt, y + side) for x, y in centres for side in (-1, 1))
    assert len(manifold.sheets) == 1 + len(folds)
    found = sorted(map(tuple, manifold.folds), key=lambda z: tuple(np.round(z, 3)))
    assert_allclose(found, folds, rtol=0, atol=1e-8)
