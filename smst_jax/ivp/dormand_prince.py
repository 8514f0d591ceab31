"""One step of the explicit Runge-Kutta pair RK8(7)13M: `kᵢ = h F(z + Σⱼ aᵢⱼ kⱼ)`, over j < i.

The pair is from Prince and Dormand (J. Comput. Appl. Math. 7, 1981), and its dense output, of order
5, from Bogacki and Shampine (Comput. Math. Appl. 20, 1990). The coefficients are as diffrax
lists them. scipy has a pair too, but importing `scipy.integrate` changes the warning filters.
"""

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array
from smst_jax.ivp.radau import NODES, Step, error_scale
from smst_jax.ivp.step_control import MIN_TOL, InitialValueProblem, RunState
from smst_jax.numerics.dense import matmul, matvec
from smst_jax.numerics.polynomials import hermite

# fmt: off
_ROWS: list[list[float]] = [
    [],
    [1 / 18],
    [1 / 48, 1 / 16],
    [1 / 32, 0, 3 / 32],
    [5 / 16, 0, -75 / 64, 75 / 64],
    [3 / 80, 0, 0, 3 / 16, 3 / 20],
    [29443841 / 614563906, 0, 0, 77736538 / 692538347, -28693883 / 1125000000,
     23124283 / 1800000000],
    [16016141 / 946692911, 0, 0, 61564180 / 158732637, 22789713 / 633445777,
     545815736 / 2771057229, -180193667 / 1043307555],
    [39632708 / 573591083, 0, 0, -433636366 / 683701615, -421739975 / 2616292301,
     100302831 / 723423059, 790204164 / 839813087, 800635310 / 3783071287],
    [246121993 / 1340847787, 0, 0, -37695042795 / 15268766246, -309121744 / 1061227803,
     -12992083 / 490766935, 6005943493 / 2108947869, 393006217 / 1396673457,
     123872331 / 1001029789],
    [-1028468189 / 846180014, 0, 0, 8478235783 / 508512852, 1311729495 / 1432422823,
     -10304129995 / 1701304382, -48777925059 / 3047939560, 15336726248 / 1032824649,
     -45442868181 / 3398467696, 3065993473 / 597172653],
    [185892177 / 718116043, 0, 0, -3185094517 / 667107341, -477755414 / 1098053517,
     -703635378 / 230739211, 5731566787 / 1027545527, 5232866602 / 850066563,
     -4093664535 / 808688257, 3962137247 / 1805957418, 65686358 / 487910083],
    [403863854 / 491063109, 0, 0, -5068492393 / 434740067, -411421997 / 543043805,
     652783627 / 914296604, 11173962825 / 925320556, -13158990841 / 6184727034,
     3936647629 / 1978049680, -160528059 / 685178525, 248638103 / 1413531060, 0],
    [14005451 / 335480064, 0, 0, 0, 0, -59238493 / 1068277825, 181606767 / 758867731,
     561292985 / 797845732, -1041891430 / 1371343529, 760417239 / 1151165299,
     118820643 / 751138087, -528747749 / 2220607170, 1 / 4],
]
_WEIGHTS_OF_ORDER_7 = [
    13451932 / 455176623, 0, 0, 0, 0, -808719846 / 976000145, 1757004468 / 5645159321,
    656045339 / 265891186, -3867574721 / 1518517206, 465885868 / 322736535, 53011238 / 667516719,
    2 / 45, 0, 0,
]
#: The dense output is Hermite's cubic plus `x² (1 - x)²` times this quadratic, highest power first.
_QUADRATIC = [
    [-6.34483493928604, 0, 0, 0, 0, -39.61079198522025, 20.376121380879145, 7.334709882679536,
     32.88017743524592, -10.158899052642676, -12.540126809878256, 29.555300148451604,
     -41.79234864243906, 20.300692582210083],
    [9.449980621237327, 0, 0, 0, 0, 37.22063098459372, -26.39288912083743, -1.89780458739058,
     -24.23124661423267, 2.3059508595679326, 7.155980396979025, -22.991431251932777,
     32.68152129423383, -13.300692582218375],
    [-4.816260647205952, 0, 0, 0, 0, -7.447908818725783, 10.010200841430763, -1.55786830186133,
     6.497935104009308, -2.6444100052977553, -1.738241347642792, 6.124932406116983,
     -7.782137906794212, 3.35375867597077],
]
# fmt: on

#: Its last row holds the weights of order 8, so the last stage is the slope at the step's end.
MATRIX = np.array([row + [0] * (len(_ROWS) - len(row)) for row in _ROWS])
ERROR_WEIGHTS = MATRIX[-1] - _WEIGHTS_OF_ORDER_7
#: The error counts this many times, since the Radau method's ends are far better than `tol`.
_ERROR_FACTOR = 3.0
#: A variable's scale is widened this much, up to its peak, so that steps stay long at its zeros.
_WIDENING = 30


def dense_weights(fractions: np.ndarray) -> np.ndarray:
    """The matrix from the stages `kᵢ` to the changes of the state at these fractions of a step."""
    x, stages = fractions[:, None], np.eye(len(MATRIX))
    cubic = hermite(0, stages[0], MATRIX[-1], stages[-1], x)
    return cubic + (x * (1 - x)) ** 2 * (np.vander(fractions, 3) @ _QUADRATIC)


def explicit_step(ivp: InitialValueProblem, old: RunState, h: Array) -> Step:
    """Far cheaper than a Radau step, but only its end is held to the tolerance."""
    model, h = ivp.model, ivp.goal.direction * h
    rates, jacobian = (h * part for part in model.field_and_jacobian(old.z))

    def add_stage(i: Array, stages: Array) -> Array:
        return stages.at[i].set(h * model.field(old.z + matvec(stages.T, jnp.asarray(MATRIX)[i])))

    stages = jnp.zeros((len(MATRIX), len(rates))).at[0].set(rates)
    stages = jax.lax.fori_loop(1, len(MATRIX), add_stage, stages)
    changes = matmul(dense_weights(NODES), stages)
    scale, lost = error_scale(old.z[None], rates[None], jacobian[None], old.peak, ivp.tol)
    scale = jnp.minimum(_WIDENING * scale, jnp.maximum(scale, old.peak))
    scale = jnp.maximum(scale, jnp.abs(old.z + changes[-1]))
    factor = jnp.clip(ivp.tol / MIN_TOL, 1.0, _ERROR_FACTOR)
    error = factor * jnp.abs(matvec(stages.T, ERROR_WEIGHTS) / scale).max()
    error = jnp.where(jnp.isfinite(changes).all() & jnp.isfinite(error), error, jnp.inf)
    return Step(changes, error, scale, lost, jacobian, jnp.zeros(()), jnp.zeros((), bool))
