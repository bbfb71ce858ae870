"""A matrix product for narrow factors that are already in cache.

BLAS first copies both factors into a layout of its own, which at these sizes does not pay.
"""

from acoustic_rot.compiled.jit import inline
from acoustic_rot.compiled.lanes import LaneArray
from acoustic_rot.util.arrays import Floats

# Six sums of lanes and the two factors fill AVX2's sixteen registers.
TILE_ROWS = 6


@inline
def add_product(left: Floats, right: LaneArray, out: LaneArray) -> None:
    """out += left @ right. The rows of `left` must be a multiple of TILE_ROWS."""
    for tile in range(len(left) // TILE_ROWS):
        i = tile * TILE_ROWS
        for j in range(right.shape[1]):
            s0, s1, s2 = out[i, j], out[i + 1, j], out[i + 2, j]
            s3, s4, s5 = out[i + 3, j], out[i + 4, j], out[i + 5, j]
            for k in range(len(right)):
                factor = right[k, j]
                s0 += left[i, k] * factor
                s1 += left[i + 1, k] * factor
                s2 += left[i + 2, k] * factor
                s3 += left[i + 3, k] * factor
                s4 += left[i + 4, k] * factor
                s5 += left[i + 5, k] * factor
            out[i, j], out[i + 1, j], out[i + 2, j] = s0, s1, s2
            out[i + 3, j], out[i + 4, j], out[i + 5, j] = s3, s4, s5
