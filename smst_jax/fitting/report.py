"""A finished run as a `Fit`: its standard errors, its chi-square, and why it stopped."""

import numpy as np

from smst_jax.fitting.iterates import SIGNIFICANT, SUCCESSES, FitIterate, FitRun, Termination, norm
from smst_jax.fitting.result import Fit, is_misfit
from smst_jax.fitting.stationarity import Stationarity
from smst_jax.fitting.subproblem import PseudoInverse

#: Columns of unit length that are dependent to this accuracy cannot be told apart.
_DEPENDENT = 1e-8
#: A standard error this many times a parameter's size says nothing about it.
_UNDETERMINED = 1e4

MISFIT = (
    "The model does not fit the data: the reduced chi-square is {:.3g}, where noise alone would "
    "give about 1, so the standard errors mean nothing. This may be a local minimum: try other "
    "starts. Otherwise the model is wrong, or noise is too small."
)
_CONSTANT = (
    "The residuals do not change with the free parameters here. Check that the function reads "
    "them from its argument. If it does, this is a plateau: start elsewhere."
)


@np.errstate(all="ignore")
def report(run: FitRun, shape: tuple[int, ...], noise: float | None) -> Fit:
    space, best = run.space, run.best
    x, at_bound = space.to_x(best.u), (best.u <= space.low) | (best.u >= space.high)
    stderr, correlation, rank = np.full(len(x), np.nan), np.zeros((0, 0)), len(x)
    if best.jacobian is not None:
        tests = Stationarity(run, best)
        at_bound |= tests.is_active
        stderr, correlation, rank = _uncertainty(tests, noise)
    undetermined = space.names_of(stderr > _UNDETERMINED * np.maximum(np.abs(x), run.typical))

    flat = ", ".join(space.names_of(run.is_flat))
    reason = _CONSTANT if run.status is Termination.PLATEAU and not flat else run.status.value
    reason = reason.format(run=run, flat=flat, failure=run.last_failed.failure)
    if at_bound.any():
        reason += f" At a bound: {', '.join(space.names_of(at_bound))}."
    if undetermined:
        reason += f" The data do not determine {', '.join(undetermined)}."
    reduced = p_value = None
    if noise is not None and not best.failure:
        reduced, p_value = _chi_square(best.residuals, noise, rank)
        reason += f" {MISFIT.format(reduced)}" if is_misfit(p_value) else ""

    def shaped(iterate: FitIterate) -> np.ndarray:
        return np.full(shape, np.nan) if iterate.failure else iterate.residuals.reshape(shape)

    return Fit(
        params=space.params_at(x),
        stderr=space.as_tree(stderr),
        correlation=correlation,
        history=np.array(run.losses),
        path=dict(zip(space.scalars, np.array(run.path).T, strict=True)),
        residuals=shaped(best),
        first_residuals=shaped(run.first),
        state=best.state,
        starts=(),
        labels=space.labels if correlation.size else (),
        undetermined=undetermined,
        success=run.status in SUCCESSES,
        reason=reason,
        reduced_chi_square=reduced,
        p_value=p_value,
    )


def _uncertainty(tests: Stationarity, noise: float | None) -> tuple[np.ndarray, np.ndarray, int]:
    """Standard errors, correlations and the rank, from the covariance `σ² (JᵀJ)⁺`. Unless it is
    given, `σ² = Σ r² / (residuals - rank)`.

    A pseudo-inverse alone would give a small error to a parameter that has no effect, or that
    others can stand in for. Those get an infinite one.
    """
    best = tests.iterate
    # A column that has converged is real, even if an offset in another makes it seem negligible.
    has_effect = (best.column_norms > 0) & (~tests.is_negligible | tests.is_nearly_converged)
    jacobian = np.where(has_effect, best.jacobian / tests.run.space.dx_du(best.u), 0.0)
    inverse = PseudoInverse(jacobian, max(_DEPENDENT, SIGNIFICANT * best.jacobian_error))
    covariance = inverse.factor @ inverse.factor.T
    spread = np.where(inverse.is_dependent, np.nan, np.sqrt(np.diag(covariance)))
    if noise is None:
        freedom = len(best.residuals) - inverse.rank
        noise = norm(best.residuals) / np.sqrt(freedom) if freedom else np.nan
    stderr = np.where(inverse.is_dependent, np.inf, noise * spread / inverse.norms)
    return stderr, covariance / np.outer(spread, spread), inverse.rank


def _chi_square(residuals: np.ndarray, noise: float, rank: int) -> tuple[float, float]:
    """The reduced chi-square, and the chance that noise alone would give one so large."""
    from scipy.special import chdtrc

    if (freedom := residuals.size - rank) <= 0:
        return np.nan, np.nan
    total = (norm(residuals) / noise) ** 2
    return float(total / freedom), float(chdtrc(freedom, total))
