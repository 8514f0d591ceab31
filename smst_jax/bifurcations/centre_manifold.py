"""The centre manifold of an equilibrium with simple critical eigenvalues, and the flow on it.

The manifold is `z + Σ hᵥ wᵛ`, and its normal form `wⱼ' = λⱼ wⱼ + Σ gⱼᵥ wᵛ` has only resonant terms.
Each power ν of the invariance equation gives a homological equation `(ν·λ - J) hᵥ = Rᵥ - gⱼᵥ qⱼ`,
which has a solution only for one gⱼᵥ (Kuznetsov, SIAM J. Numer. Anal. 36, 1999). Eigenvectors have
`|q| = 1` and `p q = 1`. The same code runs in numpy and, differentiably, in JAX.
"""

import collections
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from smst_jax.bifurcations.derivatives import Derivatives
from smst_jax.core.pytree import is_staged, library_for, stop_gradient
from smst_jax.numerics.dense import solve_keeping_zeros
from smst_jax.system import Model

#: Matrices are shifted by this fraction of a rate, so that a further eigenvalue at 0, iω or 2iω
#: leaves them regular. The second number stands for a rate where all are zero.
_SHIFT, _LEAST_RATE = 1e-13, 1e-80

Power = tuple[int, ...]


class Mode(NamedTuple):
    """A critical eigenvalue: 0 for the `kind` "fold", and about `i frequency` for "hopf"."""

    kind: str
    frequency: Any = 0.0
    #: Its eigenvector, if that is known. It then sets the sign or the phase.
    vector: Any = None


def null_vector(matrix: Any, shift: Any) -> Any:
    """Of a nearly singular matrix, by inverse iteration, with its largest entry 1. An odd number of
    iterations finds it for a Jordan block that rounding has split, too."""
    xp = library_for(matrix)
    shifted = matrix + shift * np.eye(len(matrix))
    vector = np.cos(np.arange(len(matrix)))
    for _ in range(3):
        vector = xp.linalg.solve(shifted, vector)
        vector = vector / vector[xp.argmax(xp.abs(vector))]
    return vector


def typical_rate(jacobian: Any) -> Any:
    return abs(jacobian * jacobian.T).max() ** 0.5 + _LEAST_RATE


class CentreManifold:
    """A fold's mode has one coordinate, and a Hopf point's has two: w and its conjugate."""

    def __init__(
        self, model: Model, z: Any, jacobian: Any, modes: Sequence[Mode], forms: Derivatives
    ) -> None:
        self._xp: Any = (
            jnp if is_staged() else library_for(model, z, jacobian, [x[1:] for x in modes])
        )
        self._jacobian = self._xp.asarray(jacobian)
        self._form = lambda vectors: forms(model.params, z, vectors)
        frequencies = [mode.frequency for mode in modes if mode.kind == "hopf"]
        self._rate = stop_gradient(
            frequencies[0] if frequencies else 3 * typical_rate(self._jacobian)
        )
        self.rates: list[Any] = []
        self.q: list[Any] = []
        self.p: list[Any] = []
        self._conjugate: list[int] = []
        for mode in modes:
            first, own = len(self.rates), self._eigenvectors(mode)
            for part in (own, [x.conj() for x in own])[: 1 + (mode.kind == "hopf")]:
                for known, x in zip((self.rates, self.q, self.p), part, strict=True):
                    known.append(x)
            self._conjugate += range(first, len(self.rates))[::-1]
        self._units = [tuple(row) for row in np.eye(len(self.q), dtype=int).tolist()]
        self._h: dict[Power, Any] = dict(zip(self._units, self.q, strict=True))
        self._terms: dict[Power, Any] = {}

    def g(self, *power: int) -> Any:
        """The coefficient of a resonant monomial, in the one equation that has it."""
        at = self._resonant(power)
        assert at is not None
        return self.p[at] @ self.terms(*power).sum(axis=0)

    def h(self, *power: int) -> Any:
        """The coefficient of a monomial in the manifold."""
        mirror = tuple(power[at] for at in self._conjugate)
        if power not in self._h and mirror in self._h:
            self._h[power] = self._h[mirror].conj()
        if power not in self._h:
            side, at = self.terms(*power).sum(axis=0), self._resonant(power)
            matrix = self._shifted(sum(n * rate for n, rate in zip(power, self.rates, strict=True)))
            if at is not None:
                side = side - self.g(*power) * self.q[at]
                matrix = matrix + self._rate * self._xp.outer(self.q[at], self.p[at])
            solve = solve_keeping_zeros if self._xp is np else jnp.linalg.solve
            self._h[power] = solve(matrix, side)
        return self._h[power]

    def terms(self, *power: int) -> Any:
        """The terms of Rᵥ, as rows."""
        if power not in self._terms:
            terms = []
            for parts in _partitions(power, power):
                if len(parts) > 1:
                    repeats = math.prod(map(math.factorial, collections.Counter(parts).values()))
                    terms.append(self._form([self.h(*part) for part in parts]) / repeats)
            for lower in _divisors(power):
                for at in np.flatnonzero(lower).tolist():
                    rest = tuple((np.subtract(power, lower) + self._units[at]).tolist())
                    if min(sum(lower), sum(rest)) > 1 and self._resonant(rest) == at:
                        terms.append(-lower[at] * self.h(*lower) * self.g(*rest))
            self._terms[power] = self._xp.stack(terms)
        return self._terms[power]

    def _resonant(self, power: Power) -> int | None:
        def turns(own: Power) -> list[int]:
            return [own[at] - own[other] for at, other in enumerate(self._conjugate)]

        return next((at for at, x in enumerate(self._units) if turns(x) == turns(power)), None)

    def _shifted(self, rate: Any) -> Any:
        return (rate + _SHIFT * self._rate) * np.eye(len(self._jacobian)) - self._jacobian

    def _eigenvectors(self, mode: Mode) -> list[Any]:
        xp, rate = self._xp, 1j * self._xp.asarray(mode.frequency)
        if xp is np:
            rates, vectors = np.linalg.eig(self._jacobian)
            at = np.argmin(np.abs(rates - rate))
            rate, q = rates[at] + 0j, vectors[:, at] + 0j
            q = q * np.sign(q[np.argmax(np.abs(q))]).conj()
        fixed = stop_gradient(self._shifted(rate))
        if mode.vector is not None or xp is not np:
            q = (
                null_vector(fixed, 100 * _SHIFT * self._rate)
                if mode.vector is None
                else mode.vector + 0j
            )
        q = stop_gradient(q)
        p = xp.linalg.solve(fixed.T, q.conj())
        p = xp.linalg.solve(fixed.T, p / abs(p).max())
        if xp is not np:
            # With the eigenvalue moved away, the same vectors solve regular equations.
            regular = self._shifted(rate) + self._rate * xp.outer(q, p / (p @ q))
            q, p = xp.linalg.solve(regular, q), xp.linalg.solve(regular.T, p)
        q = q / xp.linalg.norm(q)
        return [rate, q, p / (p @ q)]


def _divisors(power: Power) -> Iterator[Power]:
    return (x for x in itertools.product(*(range(n + 1) for n in power)) if any(x))


def _partitions(power: Power, largest: Power) -> Iterator[tuple[Power, ...]]:
    """Its ways to be a sum, each once and with parts in descending order."""
    if not any(power):
        yield ()
    for part in (x for x in _divisors(power) if x <= largest):
        rest = tuple(n - k for n, k in zip(power, part, strict=True))
        yield from ((part, *others) for others in _partitions(rest, part))
