"""`hell` between four equal masses on each side, in single precision.

Those are the phases of the `best` preset, of which a search compares a hundred million pairs. Rows
and columns take turns to correct their sums, as in `warm_start`. No mass exceeds a quarter, so a
short series stands for ψ'. Problems lie along the last axis, which the compiler vectorizes.
"""

import numpy as np

from acoustic_rot.compiled.jit import inline, summing_kernel

SIZE = 4
# Of the summed marginal error. A distance errs by less than this share of the costs' spread.
TOLERANCE = 1e-3
_MOST_ROUNDS = 40

_ZERO, _ONE, _MASS = np.float32(0), np.float32(1), np.float32(1 / SIZE)
_SERIES = np.float32(-1 / 2), np.float32(3 / 8)
# Under ψ'(t) = t / √(1 + t²), this potential gives each entry of the plan an equal mass.
_EVEN_POTENTIAL = np.float32(1 / np.sqrt(SIZE**4 - 1))
# No entry of a plan needs more; past it the series would fail.
_MOST_POTENTIAL = np.float32(0.5)


@summing_kernel
def solve_all(cost: np.ndarray, lam: float, work: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the distances; NaN where the rounds did not suffice.

    `cost` has a row for each entry of the plan, and is overwritten. `work` has 2 SIZE + 1 rows.
    """
    rows, columns, error = work[:SIZE], work[SIZE : 2 * SIZE], work[2 * SIZE]
    # What a whole row or column costs is paid under any plan. Without it, errors cost little.
    out[:] = 0
    for k in range(SIZE):
        _take_mean(cost, k * SIZE, 1, _ONE, out)
    for k in range(SIZE):
        _take_mean(cost, k, SIZE, np.float32(1 / lam), out)
    rows[:], columns[:] = _EVEN_POTENTIAL, _ZERO
    for _ in range(_MOST_ROUNDS):
        error[:] = 0
        for k in range(SIZE):
            _correct(rows[k], columns, cost, k * SIZE, 1, error)
        for k in range(SIZE):
            _correct(columns[k], rows, cost, k, SIZE, error)
        if _all_within_tolerance(error):
            break
    for i in range(SIZE):
        _add_cost_of_row(rows[i], columns, cost, i * SIZE, np.float32(lam), out)
    for at in range(len(out)):
        out[at] = max(out[at], _ZERO) if error[at] < TOLERANCE else np.nan


@inline
def _take_mean(cost: np.ndarray, first: int, step: int, scale: np.float32, out: np.ndarray) -> None:
    """Move the mean of a row or column into the distance, and scale what is left."""
    for at in range(len(out)):
        mean = _ZERO
        for k in range(SIZE):
            mean += _MASS * cost[first + k * step, at]
        for k in range(SIZE):
            cost[first + k * step, at] = (cost[first + k * step, at] - mean) * scale
        out[at] += _MASS * mean


@inline
def _correct(
    own: np.ndarray, others: np.ndarray, cost: np.ndarray, first: int, step: int, error: np.ndarray
) -> None:
    """Newton-Raphson's step for the potential of one row or column, with ψ'' taken as 1."""
    for at in range(len(own)):
        shortfall, filled = _MASS, _ZERO
        for k in range(SIZE):
            potential = own[at] + others[k, at] - cost[first + k * step, at]
            shortfall -= _mass(potential)
            filled += _ONE if potential > _ZERO else _ZERO
        own[at] += shortfall / max(filled, _ONE)
        error[at] += abs(shortfall)


@inline
def _add_cost_of_row(
    own: np.ndarray,
    others: np.ndarray,
    cost: np.ndarray,
    first: int,
    lam: np.float32,
    out: np.ndarray,
) -> None:
    for at in range(len(out)):
        total = _ZERO
        for k in range(SIZE):
            total += _mass(own[at] + others[k, at] - cost[first + k, at]) * cost[first + k, at]
        out[at] += lam * total


@inline
def _mass(potential: np.float32) -> np.float32:
    t = min(max(potential, _ZERO), _MOST_POTENTIAL)
    return t + t * (t * t) * (_SERIES[0] + _SERIES[1] * (t * t))


@inline
def _all_within_tolerance(error: np.ndarray) -> bool:
    late = 0
    for at in range(len(error)):
        late += not error[at] < np.float32(TOLERANCE)
    return late == 0
