"""The streams' weights under which a least-squares machine does best on held-out clips."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.optimize import minimize
from scipy.special import expit

from acoustic_rot.util.arrays import Bools, Floats

# A logistic curve from margins to probabilities starts at this slope and this midpoint.
_SLOPE, _MIDPOINT, _OFFSET_SCALE = 5.0, -0.2, 3.0
_MOST_EVALUATIONS = 12
# A loss is compared with at least this much, since clips that are all right lose almost nothing.
_LEAST_LOSS = 0.3


class Trial(NamedTuple):
    """Each stream's distances among some clips, and from held-out ones; and their classes."""

    distances: np.ndarray  # streams, clips, clips
    held_distances: np.ndarray  # streams, held-out clips, clips
    rows: Bools
    held_rows: Bools
    tau: float
    ridge: float

    def margins(self, weights: Floats) -> Floats:
        return self._solve(weights)[0]

    def best_weights(self, usual: Floats, doubts: Floats) -> Floats:
        """Their logarithms have normal priors about those of `usual`, of deviation `doubts`."""

        def weights_of(logs: Floats) -> Floats:
            return np.asarray(usual * np.exp(logs) / (usual @ np.exp(logs)))

        def objective(values: Floats) -> tuple[float, Floats]:
            curve, logs = values[:2], values[2:]
            weights, surprises = weights_of(logs), logs / doubts
            loss, by_curve, by_weight = self.loss(weights, curve)
            by_log = weights * (by_weight - weights @ by_weight) + surprises / doubts
            count = len(self.held_rows)
            return float(loss + surprises @ surprises / 2) / count, np.r_[by_curve, by_log] / count

        # A stream that may stray far needs more steps to get there.
        options = {"maxfun": _MOST_EVALUATIONS * (2 if doubts.max() > 1 else 1)}
        bounds = [(-8, 8)] * (len(usual) + 2)
        start = np.zeros(len(bounds))
        found = minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return weights_of(found.x[2:])

    def loss(self, weights: Floats, curve: Floats) -> tuple[float, Floats, Floats]:
        """The held-out clips' logistic loss, and its slopes by the curve and by the weights."""
        margins, kernel, held_kernel, coefficients, factor = self._solve(weights)
        losses, by_margin, by_curve = _losses(margins, self.held_rows, curve)
        by_margin = by_margin.astype(kernel.dtype)
        # How the loss changes with each coefficient, carried back through the linear system.
        adjoint = scipy.linalg.cho_solve(factor, held_kernel.T @ by_margin, check_finite=False)
        kernel *= adjoint @ coefficients.T
        held_kernel *= by_margin @ coefficients.T
        by_weight = np.tensordot(self.distances, kernel) - np.tensordot(
            self.held_distances, held_kernel
        )
        return float(losses.sum()), by_curve, by_weight / self.tau

    def _solve(self, weights: Floats) -> tuple[Floats, Floats, Floats, Floats, tuple[Floats, bool]]:
        rates = (weights / -self.tau).astype(self.distances.dtype)
        kernel, held_kernel = (np.exp(np.tensordot(rates, each, 1)) for each in self[:2])
        signs = np.where(self.rows, 1, -1).astype(kernel.dtype)
        factor = _factor(kernel, self.ridge)
        coefficients = scipy.linalg.cho_solve(
            factor, signs - signs.mean(axis=0), check_finite=False
        )
        return (
            held_kernel @ coefficients + signs.mean(axis=0),
            kernel,
            held_kernel,
            coefficients,
            factor,
        )


def harm(with_it: Floats, without: Floats, rows: Bools) -> float:
    """The share by which something raises the held-out loss, less one standard error."""
    first, second = (_least_losses(margins, rows) for margins in (with_it, without))
    rises = first - second
    return float(
        (rises.mean() - rises.std() / np.sqrt(len(rises))) / max(second.mean(), _LEAST_LOSS)
    )


def _least_losses(margins: Floats, rows: Bools) -> Floats:
    def objective(curve: Floats) -> tuple[float, Floats]:
        losses, _, by_curve = _losses(margins, rows, curve)
        return float(losses.mean()), by_curve / len(losses)

    curve = minimize(objective, np.zeros(2), jac=True, method="L-BFGS-B", bounds=[(-8, 8)] * 2).x
    return _losses(margins, rows, curve)[0]


def _losses(margins: Floats, rows: Bools, curve: Floats) -> tuple[Floats, Floats, Floats]:
    """Each clip's, summed over classes, and the slopes by the margins and by the curve."""
    slope = _SLOPE * np.exp(curve[0])
    scaled = slope * (margins - _MIDPOINT)
    logits = scaled + _OFFSET_SCALE * curve[1]
    errors = expit(logits) - rows
    by_curve = np.array([(errors * scaled).sum(), _OFFSET_SCALE * errors.sum()])
    return (np.logaddexp(0, logits) - rows * logits).sum(axis=1), slope * errors, by_curve


def _factor(kernel: Floats, ridge: float) -> tuple[Floats, bool]:
    """An indefinite kernel needs a larger ridge."""
    while True:
        system = kernel.copy()
        system.flat[:: len(system) + 1] += ridge
        try:
            return scipy.linalg.cho_factor(
                system.T, lower=True, overwrite_a=True, check_finite=False
            )
        except scipy.linalg.LinAlgError:
            ridge *= 4
