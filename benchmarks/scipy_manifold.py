"""The peer: the Morris-Lecar saddle manifold by scipy's `solve_bvp`, tuned.

I is the independent variable, Jacobians are analytic, v is fixed at both ends, and `tol=0.1`: a
tighter one only refines the layers, which do not matter. The *plain* peer takes its guess from the
critical manifold. The *expert* adds the manifold's eps term and grades the mesh at the ends.
"""

import numpy as np
from scipy.integrate import solve_bvp

V_RANGE = (-0.2, -0.06)
POINT = 0.025187193494031


def _terms(v):
    calcium, potassium = np.tanh((v + 0.01) / 0.15), np.tanh((v - 0.1) / 0.145)
    return calcium, potassium, 1.15 * np.cosh((v - 0.1) / 0.29)


def fast(v, w, current):
    calcium, potassium, rate = _terms(v)
    leak = 0.5 * (v + 0.5) + 2 * w * (v + 0.7) + 0.5 * (1 + calcium) * (v - 1)
    return np.array([current - leak, rate * (0.5 * (1 + potassium) - w)])


def fast_jacobian(v, w):
    calcium, potassium, rate = _terms(v)
    v_by_v = -0.5 - 2 * w - 0.5 * (1 + calcium) - (1 - calcium**2) / 0.3 * (v - 1)
    w_by_v = rate * (1 - potassium**2) / 0.29
    w_by_v += 1.15 / 0.29 * np.sinh((v - 0.1) / 0.29) * (0.5 * (1 + potassium) - w)
    return np.array([[v_by_v, -2 * (v + 0.7)], [w_by_v, -rate]])


def critical(v):
    """w and I on the critical manifold."""
    w = 0.5 * (1 + np.tanh((v - 0.1) / 0.145))
    return w, -fast(v, w, 0.0)[0]


def _solve(eps, k, v, expert, at=POINT):
    w, current = critical(v)
    guess = np.array([v, w])
    if expert:
        (a, b), (c, d) = fast_jacobian(v, w)
        inverse = np.array([[d, -b], [-c, a]]) / (a * d - b * c)
        guess -= eps * (k - v) * np.einsum("ijn,jn->in", inverse, inverse[:, 0])

    def field(current, x):
        return fast(*x, current) / (eps * (k - x[0]))

    def jacobian(current, x):
        result = fast_jacobian(*x)
        result[:, 0] += fast(*x, current) / (k - x[0])
        return result / (eps * (k - x[0]))

    ends = np.array([[1.0, 0], [0, 0]]), np.array([[0.0, 0], [1, 0]])
    solution = solve_bvp(
        field,
        lambda a, b: np.array([a[0] - guess[0, 0], b[0] - guess[0, -1]]),
        current,
        guess,
        fun_jac=jacobian,
        bc_jac=lambda a, b: ends,
        tol=0.1,
        max_nodes=100_000,
    )
    return solution.sol(at)[0]


def plain(eps, k, at=POINT):
    """v at the paper's point, or at other values of I."""
    intervals = 320 if eps > 1e-4 else 720
    return _solve(eps, k, np.linspace(*V_RANGE[::-1], intervals + 1), expert=False, at=at)


def expert(eps, k):
    v = np.linspace(*V_RANGE[::-1], 121)
    graded = (v[1] - v[0]) * 0.5 ** np.arange(6 if eps > 1e-4 else 15, 0, -1)
    v = np.concatenate([v[:1], v[0] + graded, v[1:-1], v[-1] - graded[::-1], v[-1:]])
    return _solve(eps, k, v, expert=True)


def with_gradient(peer, eps, k):
    """The value, and central differences in eps and k."""
    step = 1e-3 * eps
    by_eps = (peer(eps + step, k) - peer(eps - step, k)) / (2 * step)
    return peer(eps, k), by_eps, (peer(eps, k + 1e-4) - peer(eps, k - 1e-4)) / 2e-4
