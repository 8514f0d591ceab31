"""What every branch must keep."""

import numpy as np


def kinds(branch):
    return [event.kind for event in branch.events]


def only(branch, kind):
    (event,) = (event for event in branch.events if event.kind == kind)
    return event


def assert_is_whole(branch, tol=1e-9, ending="target"):
    """It ends as expected, every point is within `tol`, and it jumps over nothing."""
    assert branch.ending == ending, branch.reason
    assert all(point.success and point.error <= tol for point in branch)
    for name in branch.names:
        low, high = branch.min(name), branch.max(name)
        widest = np.abs(np.diff([low, high])).max()
        assert widest <= 0.1 * (high.max() - low.min()) + 1e-9


def assert_located(event, exact, within):
    """`exact` is given to about 1e-12, so the stated error need only be honest down to that."""
    assert abs(event.value - exact) <= min(within, event.error + 1e-12)
    assert event.params[event.name] == event.value
