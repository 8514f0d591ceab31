"""Optax transformations that ask for more than a gradient."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from optax import contrib

import smst_jax as smst

T = np.linspace(0, 2, 10)
START = {"a": 1.5, "k": 1.0}
ADVERSARY = optax.chain(contrib.normalize(), optax.sgd(1e-4))


def residuals(p):
    return p["a"] * jnp.exp(-p["k"] * T) - 2 * np.exp(-1.5 * T)


def test_lookahead_takes_the_steps_of_its_paper(caplog):
    """On r = k, each fast step halves k, and every second one is averaged with the slow k."""
    optimizer = optax.lookahead(optax.sgd(0.5), sync_period=2, slow_step_size=0.5)
    found = smst.fit(lambda p: p["k"], {"k": 1.0}, free="k", optimizer=optimizer, max_steps=4)
    assert_allclose(found.path["k"], [1, 1 / 2, 5 / 8, 5 / 16, 25 / 64], rtol=1e-15, atol=0)
    assert not caplog.records


OPTIMIZERS = {
    "lookahead": lambda: optax.lookahead(optax.adam(0.05), 5, 0.5, reset_state=False),
    "clipped-lookahead": lambda: optax.chain(
        optax.clip(1), optax.lookahead(optax.sgd(0.2), 3, 0.5)
    ),
    "multi-steps": lambda: optax.MultiSteps(optax.sgd(0.2), 2),
    "by-name": lambda: optax.partition({0: optax.sgd(0.2), 1: optax.adam(0.05)}, {"a": 0, "k": 1}),
    "injected": lambda: optax.apply_if_finite(optax.inject_hyperparams(optax.sgd)(0.2), 3),
    "polyak": optax.polyak_sgd,
    "on-plateau": lambda: optax.chain(optax.sgd(0.2), contrib.reduce_on_plateau()),
    "schedule-free": lambda: contrib.schedule_free_sgd(0.3),
    "backtracking": lambda: optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(20)),
    "sam": lambda: contrib.sam(optax.sgd(0.2), ADVERSARY),
    "opaque-sam": lambda: contrib.sam(optax.sgd(0.2), ADVERSARY, opaque_mode=True),
    "sophia": lambda: contrib.sophia(0.1, b1=0.5, weight_decay=0, gamma=1, update_interval=3),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_each_finds_the_minimum(name):
    steps = {"opaque-sam": 80, "sophia": 60, "backtracking": 15}.get(name, 300)
    found = smst.fit(
        residuals, START, free=["a", "k"], optimizer=OPTIMIZERS[name](), max_steps=steps
    )
    assert_allclose([found.params["a"], found.params["k"]], [2, 1.5], rtol=0, atol=1e-2)


def test_one_that_needs_what_fit_cannot_give_says_what_it_gets():
    optimizer = contrib.dpsgd(0.1, 1.0, 0.1, 0)
    with pytest.raises(Exception, match="gradient of the whole loss"):
        smst.fit(residuals, START, free=["a", "k"], optimizer=optimizer)
