"""The problems by suite and number. Each number is its own seed."""

import importlib

import numpy as np

from stress.cycles import Cycle
from stress.manifolds import Manifold

COUNT = 1000
#: The main suite's families: the kind, its size or type, and the last digits of their numbers.
FAMILIES = {
    "manifold-1-1": (Manifold, (1, 1), (0, 1)),
    "manifold-2-1": (Manifold, (2, 1), (2, 3)),
    "manifold-3-2": (Manifold, (3, 2), (4, 5)),
    "manifold-6-3": (Manifold, (6, 3), (6, 7)),
    "slow-cycle": (Cycle, False, (8,)),
    "fast-cycle": (Cycle, True, (9,)),
}
SUITE_COUNT, OTHER_COUNTS = 200, {"branch": 600, "trace": 100, "folded": 100, "dissect": 40}
#: Families that are numbered and judged on their own, each with the module that has its `draw`.
SUITES = {
    "zero-cycle": "stress.zero_cycles",
    "integrate": "stress.runs",
    "critical-manifold": "stress.critical",
    "fit": "stress.fits",
    "trace": "stress.traces",
    "stimulus": "stress.stimuli",
    "forced": "stress.forced",
    "kinks": "stress.kinks",
    "conservation": "stress.conservation",
    "time-scales": "stress.time_scales",
    "dissect": "stress.bursters",
    "folded": "stress.folded",
    "codim2": "stress.codim2",
    "branch": "stress.branches",
}


def family_of(number):
    return next(name for name, (_, _, digits) in FAMILIES.items() if number % 10 in digits)


def problem(number, suite=None):
    rng = np.random.default_rng(number)
    if suite in SUITES:
        return importlib.import_module(SUITES[suite]).draw(rng)
    kind, variant, _ = FAMILIES[family_of(number)]
    return kind.draw(rng, variant)
