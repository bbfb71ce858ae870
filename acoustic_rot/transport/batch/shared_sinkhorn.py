"""Sinkhorn's scaling for many `bskl` problems under one cost. A round is two matrix products."""

import numpy as np

from acoustic_rot.compiled.jit import kernel, summing_kernel
from acoustic_rot.util.arrays import Floats

_MAX_ROUNDS = 4000
_CHECK_EVERY = 6
# Over-relaxation diverges from 1 on.
_MOST_OVERSHOOT = 0.9
# Smaller entries of the kernel are flushed, since their products would be slow denormals. They
# hold no mass that matters while the scaling factors stay below the second bound.
_LEAST_EXPONENT = -400.0
_GREATEST_FACTOR = 1e75


class SharedScaling:
    """The plan of each problem is diag(u) K diag(v), with one K for all."""

    def __init__(self, cost: Floats, lam: float) -> None:
        exponents = cost.min(axis=1, keepdims=True) - cost
        exponents = (exponents - exponents.max(axis=0)) / lam
        self._kernel = np.where(exponents > _LEAST_EXPONENT, np.exp(exponents), 0.0)
        self._transposed = np.ascontiguousarray(self._kernel.T)
        self._priced = self._kernel * cost

    def distances(self, p: Floats, q: Floats, tolerance: float) -> Floats:
        """For each row of p and of q, to this summed marginal error; NaN where scaling gave up."""
        found, pending = np.full(len(p), np.nan), np.arange(len(p))
        u, v = p.copy(), q.copy()
        overshoot, last_error = np.zeros(len(p)), np.full(len(p), np.inf)
        with np.errstate(all="ignore"):
            for _ in range(_MAX_ROUNDS // _CHECK_EVERY):
                for left in reversed(range(_CHECK_EVERY)):
                    _project(p, row_sums := v @ self._transposed, overshoot, u)
                    before = v if left else v.copy()
                    _project(q, column_sums := u @ self._kernel, overshoot, v)
                error = _misfit(p, row_sums, u) + _misfit(q, column_sums, before)
                done = error < tolerance
                found[pending[done]] = np.einsum("kj,kj->k", u[done] @ self._priced, before[done])
                overshoot = _better_overshoot(overshoot, (error / last_error) ** (1 / _CHECK_EVERY))
                last_error = error
                if not (going := error >= tolerance).all():
                    pending, overshoot, last_error = pending[going], overshoot[going], error[going]
                    p, q, u, v = p[going], q[going], u[going], v[going]
                if not len(pending):
                    break
        return found


def _better_overshoot(overshoot: Floats, rate: Floats) -> Floats:
    """Young's best over-relaxation, from the rate at which the error fell under the present one."""
    plain_rate = np.minimum((rate + overshoot) ** 2 / (rate * (1 + overshoot) ** 2), 1)
    best = np.minimum(2 / (1 + np.sqrt(1 - plain_rate)) - 1, _MOST_OVERSHOOT)
    is_too_slow = (rate > overshoot) & (rate < 1)
    # Early rates mislead, so it rises halfway only.
    return np.where(is_too_slow, (overshoot + best) / 2, np.where(rate >= 1, 0.8, 1) * overshoot)


@kernel
def _project(masses: Floats, sums: Floats, overshoot: Floats, factors: Floats) -> None:
    for k in range(len(masses)):
        for i in range(masses.shape[1]):
            target = masses[k, i] / (sums[k, i] + 1e-300)
            factors[k, i] = max(target + overshoot[k] * (target - factors[k, i]), 0.5 * target)


@summing_kernel
def _misfit(masses: Floats, sums: Floats, factors: Floats) -> Floats:
    """Each problem's summed marginal error; NaN if its factors have grown too large to trust."""
    errors = np.empty(len(masses))
    for k in range(len(masses)):
        error = size = 0.0
        for i in range(masses.shape[1]):
            error += abs(sums[k, i] * factors[k, i] - masses[k, i])
            size += factors[k, i]
        errors[k] = error if size < _GREATEST_FACTOR else np.nan
    return errors
