import sys
import tempfile

import numba
import numpy as np
import pytest

from acoustic_rot.compiled.foreign import imported

# It uses Numba as librosa does, whose own import would compile for half a minute.
LIBRARY = """
import numba
from numba import jit

@jit(nopython=True, cache=True)
def add(x):
    return x + 1

@numba.vectorize(["f8(f8)"], cache=True)
def double(x):
    return 2 * x

@numba.guvectorize(["void(f8[:], f8[:])"], "(n)->(n)", cache=True)
def copy(x, y):
    y[0] = x[0]

def compute(x):
    return add(double(copy(x)[0]))
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports the library anew at each call."""
    (tmp_path / "compiled_library.py").write_text(LIBRARY)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "code"))

    def load():
        sys.modules.pop("compiled_library", None)
        return imported.__wrapped__("compiled_library:compute")

    yield load
    sys.modules.pop("compiled_library", None)


def test_a_library_loads_where_nothing_is_writable(load, tmp_path, monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError

    # This is how Numba tries a folder. Permissions would not bind the superuser.
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    decorator = numba.jit
    assert load()(np.ones(1)) == 3
    assert not list(tmp_path.rglob("*.nbi"))
    assert numba.jit is decorator


def test_a_library_keeps_its_cache_and_outlives_damage_to_it(load, tmp_path):
    load()
    indices = list(tmp_path.rglob("*.nbi"))
    assert indices
    for path in indices:
        path.write_bytes(b"")
    assert load()(np.ones(1)) == 3
