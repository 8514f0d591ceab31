"""The periodic orbits of the systems in `stimuli`."""

from stress import stimuli


def draw(rng):
    return stimuli.draw(rng, is_periodic=True)
