"""Checks of the arrays that a caller passes. Every message names the argument."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.util.arrays import Floats

MOST_ENTRIES = 2**28
# Totals may differ by as much as rounding to float32 explains.
_TOTAL_TOLERANCE = 2e-6


def as_floats(name: str, values: ArrayLike) -> Floats:
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        return np.asarray(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise AcousticRotError(f"{name}: must be an array of real numbers ({error})") from error


def dense(name: str, values: Any) -> Floats:
    array = as_floats(name, values.toarray() if sparse.issparse(values) else values)
    if np.isnan(array).any():
        raise AcousticRotError(f"{name}: holds NaN")
    return array


def marginals(p: ArrayLike, q: ArrayLike) -> tuple[Floats, Floats]:
    """Both marginals, with q scaled to the total of p."""
    first, second = as_floats("p", p), as_floats("q", q)
    totals = checked_total("p", first), checked_total("q", second)
    if abs(totals[0] - totals[1]) > _TOTAL_TOLERANCE * max(totals):
        raise AcousticRotError(
            f"p and q: must have the same total, but p sums to {totals[0]:.9g} and q to "
            f"{totals[1]:.9g}; divide each by its sum"
        )
    return first, second * (totals[0] / totals[1])


def histograms(P: ArrayLike, Q: ArrayLike | None) -> tuple[Floats, Floats]:
    """Both tables, with every row scaled to the total of the first, or to 1 if that is near."""
    tables, total = [], 0.0
    for name, values in (("P", P), ("Q", P if Q is None else Q)):
        table = dense(name, values)
        if table.ndim != 2 or table.size == 0:
            raise AcousticRotError(
                f"{name}: must hold a histogram in each row; its shape is {table.shape}"
            )
        totals = table.sum(axis=1)
        for row in np.flatnonzero(~np.isfinite(totals) | (totals <= 0) | (table.min(axis=1) < 0)):
            checked_total(f"{name}, row {row}", table[row])
        total = total or (1.0 if abs(totals[0] - 1) < _TOTAL_TOLERANCE / 2 else totals[0])
        for row in np.flatnonzero(np.abs(totals - total) > _TOTAL_TOLERANCE * total):
            raise AcousticRotError(
                f"P and Q: all rows must have the same total, but the first of P sums to "
                f"{total:.9g} and row {row} of {name} to {totals[row]:.9g}; divide each by its sum"
            )
        tables.append(table * (total / totals)[:, None])
    return tables[0], tables[1]


def checked_total(name: str, mass: Floats) -> float:
    if mass.ndim != 1 or mass.size == 0:
        raise AcousticRotError(f"{name}: must be 1-D and not empty; its shape is {mass.shape}")
    if not math.isfinite(total := float(mass.sum())):
        raise AcousticRotError(f"{name}: holds NaN or infinite mass")
    if mass.min() < 0:
        raise AcousticRotError(f"{name}: holds negative mass ({mass.min():g} at {mass.argmin()})")
    if total == 0:
        raise AcousticRotError(f"{name}: holds no mass")
    return total


def matrix(name: str, values: Any, shape: tuple[int, int]) -> Any:
    """A float64 array, or a CSR array in canonical form, that has this shape and no NaN."""
    stored = values.nnz if sparse.issparse(values) else shape[0] * shape[1]
    if stored > MOST_ENTRIES:
        raise AcousticRotError(
            f"{name}: has {stored:,} entries, and the limit is {MOST_ENTRIES:,}; pass a SciPy "
            "sparse matrix of the entries that may carry mass"
        )
    if sparse.issparse(values):
        values = sparse.csr_array(
            _from_diagonals(values) if values.format == "dia" else values, copy=True
        )
        values.data = as_floats(name, values.data)
        values.sum_duplicates()
    else:
        values = as_floats(name, values)
    if values.shape != shape:
        raise AcousticRotError(
            f"{name}: must have shape {shape} to match p and q, not {values.shape}"
        )
    if math.isnan(stored_values(values).min(initial=0.0)):
        raise AcousticRotError(f"{name}: holds NaN")
    return values


def _from_diagonals(values: Any) -> Any:
    """SciPy's own conversion drops stored zeros, which as costs are the cheapest entries."""
    present = sparse.dia_array((np.ones(values.data.shape), values.offsets), shape=values.shape)
    places = present.nonzero()
    return sparse.coo_array((sparse.csr_array(values)[places], places), shape=values.shape)


def cost_matrix(values: Any, shape: tuple[int, int]) -> Any:
    cost = matrix("cost", values, shape)
    if (least := stored_values(cost).min(initial=0.0)) < 0:
        raise AcousticRotError(f"cost: must not be negative, but holds {least:g}")
    return cost


def stored_values(values: Any) -> Floats:
    return np.asarray(values.data if sparse.issparse(values) else values)
