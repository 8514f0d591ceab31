"""What became of one problem, and how it is judged."""

import dataclasses

import numpy as np

#: A success may be this many times `tol` from the truth, beside its `ambiguity`.
SLACK = 10
#: `tol` does not cover derivatives. They may be this many times less accurate than the values.
GRADIENT_SLACK = 1000
#: So small that its square vanishes, and large enough for a product with it not to.
STEP = 1e-40


@dataclasses.dataclass(frozen=True)
class Outcome:
    tol: float
    #: Why the solver failed, or "".
    failure: str = ""
    #: The largest error at any time, each variable divided by its largest magnitude.
    error: float = np.nan
    ambiguity: float = 0.0
    #: The largest error of a scaled derivative, divided by that derivative if it is above 1.
    #: None in a family that takes no derivative.
    gradient_error: float | None = np.nan
    intervals: int = 0
    #: What to print beside a wrong answer.
    note: str = ""
    #: What the manual allows a derivative beyond that of a smooth field.
    gradient_allowance: float = 0.0
    #: For a fit to noisy data, each parameter's error over its standard error.
    scores: tuple = ()

    @property
    def is_solved(self):
        return not self.failure

    @property
    def error_share(self):
        """The error as a share of what is allowed."""
        return self.error / (SLACK * self.tol + self.ambiguity)

    @property
    def gradient_share(self):
        allowed = GRADIENT_SLACK * (self.tol + self.ambiguity) + self.gradient_allowance
        return (self.gradient_error or 0.0) / allowed

    @property
    def is_wrong(self):
        return self.is_solved and not self.error_share <= 1

    @property
    def has_wrong_gradient(self):
        return self.is_solved and not self.gradient_share <= 1

    @property
    def is_sharp(self):
        """Whether `ambiguity` excuses nothing."""
        return self.is_solved and self.ambiguity < self.tol


def samples(result):
    """Times and states at the mesh points and at several places within each interval."""
    columns = result.to_dict(points=max(300, 7 * len(result.t)))
    return columns["t"], np.stack([columns[name] for name in result.names], axis=1)


def curve_error(found, exact):
    return float((np.abs(found - exact) / np.abs(exact).max(axis=0)).max())


def slope_error(found, exact):
    return float((np.abs(np.subtract(found, exact)) / np.maximum(np.abs(exact), 1)).max())
