import numba
import numpy as np
import pytest

from acoustic_rot.compiled.elementary import exp, log, power


@numba.njit
def compiled(x, exponent):
    return exp(x), log(abs(x)), power(abs(x), exponent)


@pytest.mark.parametrize("exponent", [-11, -1.5, -0.9, 0, 0.1, 0.5, 1, 1 / (1.1 - 1), 40.25])
def test_compiled_functions_match_numpy(exponent):
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-700, 700, 500), 10 ** rng.uniform(-6, 0, 500)])
    found = np.array([compiled(value, float(exponent)) for value in x]).T
    expected = [np.exp(x), np.log(abs(x)), abs(x) ** exponent]
    np.testing.assert_allclose(found, expected, rtol=3e-13)


def test_exp_neither_wraps_round_nor_overflows():
    assert compiled(-1e300, 1.0)[0] == 0
    assert 1e300 < compiled(1e300, 1.0)[0] < np.inf
