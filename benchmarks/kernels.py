"""What `_core/compiled/simd.py` gains over plain numba loops, on two of the loops that use it."""

import numba
import numpy as np
from common import seconds, table

from napari_unsalt._core.detect.specks import network_kernel as dense
from napari_unsalt._core.fill import patches_kernel as patches

plain = numba.njit(fastmath=True, error_model="numpy")


@plain
def plain_dense(x, weights, bias, out):
    for i in range(0, len(x), 4):  # four rows share each load of the weights
        a, b, c, d = out[i], out[i + 1], out[i + 2], out[i + 3]
        for j in range(len(bias)):
            a[j] = b[j] = c[j] = d[j] = bias[j]
        for k in range(len(weights)):
            p, q, r, s, w = x[i, k], x[i + 1, k], x[i + 2, k], x[i + 3, k], weights[k]
            for j in range(len(bias)):
                a[j] += p * w[j]
                b[j] += q * w[j]
                c[j] += r * w[j]
                d[j] += s * w[j]


@plain
def plain_distances(x, width, offsets, out):
    for corner in range(2000):
        out[:] = 0
        for d in range(len(offsets)):
            value = x[corner + offsets[d]]
            weight = np.float32(1 if d < 30 else patches.TRUST)
            for row in range(patches.DOWN):
                at = np.uint64(corner + row * width + offsets[d])
                for j in range(patches.ACROSS):
                    step = x[at + np.uint64(j)] - value
                    out[np.uint64(row * patches.ACROSS + j)] += weight * step * step


@plain
def lane_distances(x, width, offsets, out):
    for corner in range(2000):
        patches._distances(x, np.uint64(corner), corner, width, offsets, 30, out)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    x, weights = rng.random((1024, 240), np.float32), rng.random((240, 192), np.float32)
    layer = x, weights, weights[0], np.empty((1024, 192), np.float32)
    offsets = np.ravel_multi_index(np.indices((7, 7)).reshape(2, -1), x.shape)
    distances = np.empty((2, patches.DOWN * patches.ACROSS), np.float32)
    runs = {
        "a layer of the classifier": (lambda: plain_dense(*layer), lambda: dense._dense(*layer)),
        "distances between patches": (
            lambda: plain_distances(x.ravel(), 240, offsets, distances[0]),
            lambda: lane_distances(x.ravel(), 240, offsets.astype(np.uint64), distances[1]),
        ),
    }
    rows = [[name, *(1e3 * seconds(run, 15) for run in pair)] for name, pair in runs.items()]
    np.testing.assert_allclose(*distances, rtol=1e-4)
    rows = [[*row, row[1] / row[2]] for row in rows]
    table("Milliseconds", ["loop", "plain numba", "lanes", "times faster"], rows)
