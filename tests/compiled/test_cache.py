import os
import subprocess
import sys

import pytest

SCRIPT = """
import numpy as np
from acoustic_rot.features.cepstra import deltas
from acoustic_rot.transport import regularizer

regularizer("hell")._formulas
print(deltas(np.arange(9.0)[:, None])[4, 0], sum(deltas.stats.cache_hits.values()))
"""


@pytest.mark.parametrize("pattern, kept", [("*.nbi", 0), ("*.nbc", 100)])
def test_damaged_compiled_code_is_compiled_again(tmp_path, pattern, kept):
    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment, text=True)

    run()
    for path in tmp_path.rglob(pattern):
        path.write_bytes(path.read_bytes()[:kept])
    assert run() == "60.0 0\n"
    assert run() == "60.0 1\n"
