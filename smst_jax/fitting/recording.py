"""A recording of an oscillation, and what it shows without a model: its period and its waveform."""

from typing import Any, NamedTuple, Self

import numpy as np

from smst_jax.core.inputs import ArrayLike, as_floats, index_of, labels_of, require_known

MAX_SAMPLES = 1_000_000
#: The most lags at which the recording is compared with itself.
_MAX_LAGS = 2**20
#: A lag counts if it has this fraction of the most pairs of samples. So many of them are tried.
_OVERLAP, _CANDIDATES = 0.08, 8
#: A period is sought first in a window of so many, with at most so many samples and trials.
PERIODS, _SAMPLES, _TRIALS = 8, 4000, 121
#: The recording repeats if its folded roughness is within this factor of its unfolded one.
_REPEATS = 1.3
#: Samples whose roughness is this fraction of their variance show no curve.
_UNRELATED = 0.9
#: The most points of a waveform. More samples are averaged.
_KNOTS = 600


class Recording(NamedTuple):
    """The times in order, and a column for each observed variable, with NaN where it is missing."""

    t: np.ndarray
    values: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, t: ArrayLike, observed: Any, names: tuple[str, ...]) -> tuple[Self, np.ndarray]:
        """And the order in which it holds the user's samples."""
        times = require_known(as_floats(t, "t"), "fit_trace")
        if not (labels := labels_of(observed)):
            raise TypeError(f"observed must be a mapping such as {{{names[0]!r}: values}}.")
        columns = np.array([index_of(name, names) for name in labels])
        if times.ndim != 1 or not 1 < len(times) <= MAX_SAMPLES or not np.ptp(times):
            raise ValueError(
                f"t must be a list of up to {MAX_SAMPLES:,} times that differ, but has shape "
                f"{times.shape}. Average or thin out a longer recording."
            )
        values = np.column_stack([_column(observed[name], name, len(times)) for name in labels])
        order = np.argsort(times, kind="stable")
        return cls(times[order], values[order], columns), order

    @property
    def is_known(self) -> np.ndarray:
        return ~np.isnan(self.values)

    def window(self, length: float) -> Self:
        """The stretch of this length that has the most samples."""
        t = self.t[self.is_known.any(axis=1)]
        first = t[np.argmax(np.searchsorted(t, t + length) - np.arange(len(t)))]
        inside = (first <= self.t) & (self.t <= first + length)
        if (self.is_known[inside].sum(axis=0) < 2).any():
            return self
        return self._replace(t=self.t[inside], values=self.values[inside])

    def series(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each variable's known times and values."""
        return [(self.t[x], y[x]) for x, y in zip(self.is_known.T, self.values.T, strict=True)]

    def waveform(self, period: float, points: int) -> np.ndarray:
        """The values at even phases, from the time `t[0]`."""
        columns = []
        for t, y in self.series():
            phases = (t - self.t[0]) / period % 1
            blocks = np.array_split(np.argsort(phases), min(len(y), _KNOTS))
            means = np.array([[phases[block].mean(), y[block].mean()] for block in blocks])
            columns.append(
                np.interp(np.arange(points) / points, means[:, 0], means[:, 1], period=1)
            )
        return np.column_stack(columns)

    def period(self) -> float | None:
        """The least with which it repeats, if it does.

        Candidates are the lags at which it differs least from itself (de Cheveigné and Kawahara,
        J. Acoust. Soc. Am. 111, 2002). Each is refined and judged by the roughness of the samples
        in the order of their phases (Lafler and Kinman, Astrophys. J. Suppl. 11, 1965).
        """
        t, y = max(self.series(), key=lambda x: x[1].var() / roughness(x[1]))
        width = max(np.median(np.diff(np.unique(t))), np.ptp(t) / _MAX_LAGS)
        lags = _close_lags(np.round((t - t[0]) / width).astype(int), y)
        own = self._replace(t=t, values=y[:, None])
        found = [own.refined(lag * width, 2 * width, 2 * max(lags) * width) for lag in lags]
        least = min((score for _, score in found), default=0.0)
        return min((x for x, score in found if score <= _REPEATS * min(least, 1)), default=None)

    @property
    def is_noise(self) -> bool:
        """Whether neighbours in time differ as much as any two samples."""
        return all(roughness(y) > _UNRELATED * y.var() for _, y in self.series())

    def refined(self, period: float, doubt: float, enough: float) -> tuple[float, float]:
        """The best period within the `doubt`, in ever longer windows, and its roughness over that
        in the order of time. Within one burst, its spikes would seem to repeat."""
        length = PERIODS * period
        while True:
            t, y = self.window(length).series()[0]
            kept = np.sort(np.random.default_rng(0).permutation(len(t))[:_SAMPLES])
            periods = period + doubt * np.linspace(-1, 1, _TRIALS)
            scores = [roughness(y[kept[np.argsort(t[kept] % x)]]) for x in periods]
            period, score = periods[np.argmin(scores)], min(scores) / roughness(y[kept])
            if length >= min(enough, np.ptp(self.t)) or score > _REPEATS:
                return float(period), score
            length, doubt = 4 * length, doubt / 4


def _column(values: Any, name: str, count: int) -> np.ndarray:
    try:
        column = np.ma.filled(np.ma.asarray(values).astype(float, casting="same_kind"), np.nan)
    except (TypeError, ValueError):
        raise TypeError(f"observed[{name!r}] must hold real numbers, with NaN in gaps.") from None
    if column.shape != (count,) or np.isinf(column).any():
        raise ValueError(
            f"observed[{name!r}] must hold one finite number or NaN for each of the {count} "
            f"times, but has shape {column.shape} and {np.isinf(column).sum()} infinities."
        )
    if len(np.unique(column[~np.isnan(column)])) < 2:
        raise ValueError(f"observed[{name!r}] is constant or empty, so it shows no oscillation.")
    return column


def roughness(y: np.ndarray) -> float:
    """For a smooth curve with noise, it tends to the noise's variance."""
    return float(np.mean(np.diff(y) ** 2) / 2) + np.finfo(float).tiny


def _close_lags(slots: np.ndarray, y: np.ndarray) -> list[int]:
    """The best lags at which the mean square difference dips, and the first that are good."""
    y, size = y - y.mean(), 2 * (slots[-1] + 1)
    counts, sums, squares = (np.fft.rfft(np.bincount(slots, y**k), size) for k in range(3))
    pairs, total = (
        np.fft.irfft(x.real, size)[: size // 2]
        for x in (counts * counts.conj(), 2 * (squares * counts.conj() - sums * sums.conj()))
    )
    lags = np.flatnonzero(pairs > max(_OVERLAP * pairs[1:].max(), 2.5))
    differences = total[lags] / pairs[lags] / y.var()
    # A dip is a run of lags below the variance, after the first, in which samples are neighbours.
    runs = np.split(np.arange(len(lags)), np.flatnonzero(np.diff(differences < 1)) + 1)[1:]
    dips = np.array([run[differences[run].argmin()] for run in runs if differences[run[0]] < 1])
    if not len(dips):
        return []
    best = dips[np.argsort(differences[dips])[:_CANDIDATES]]
    early = dips[differences[dips] < 2 * differences[best[0]] + 0.1][:_CANDIDATES]
    return [int(lag) for lag in lags[np.union1d(best, early)] if lag > 3]


def randomness(residuals: np.ndarray, phases: np.ndarray) -> tuple[float, float]:
    """The chance that independent noise would show as much pattern as these residuals, and the
    variance of that noise.

    It is the lack-of-fit F test (Draper and Smith, *Applied Regression Analysis*), with neighbours
    in time or in phase for replicates, in blocks of all sizes, and with Bonferroni's correction.
    """
    from scipy.special import fdtrc

    chances, in_phase = [], residuals[np.argsort(phases)]
    for r in (residuals, in_phase):
        for size in 2 ** np.arange(1, max(np.log2(len(r)) - 1, 2)).astype(int):
            blocks = r[: len(r) // size * size].reshape(-1, size)
            between, within = size * np.mean(blocks.mean(axis=1) ** 2), blocks.var(1, ddof=1).mean()
            ratio = between / (within + np.finfo(float).tiny)
            chances.append(fdtrc(len(blocks), blocks.size - len(blocks), ratio))
    return min(1.0, len(chances) * min(chances)), min(map(roughness, (residuals, in_phase)))
