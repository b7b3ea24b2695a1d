"""What a competent user would write for the first step's sums, to time ours against."""

import dask.array as da
import numpy as np
from scipy import sparse


def normalised(panel, role):
    n_nodes, ends = panel.sizes[role], (panel[f"{role}_source"].values, panel[f"{role}_target"].values)
    adjacency = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(n_nodes, n_nodes))
    return (sparse.diags_array(1 / np.maximum(adjacency.sum(axis=1), 1)) @ adjacency).tocsr()


def numpy_loop(periods, w1, w2, rates):
    """One period at a time, in float64, from a contiguous `(time, user, region)` array in memory."""
    n = len(periods) - 1
    sum_u, sum_v, sum_z, coupling, squares = np.zeros((5, *periods.shape[1:]))
    a, f, b, g = 0.0, 0.0, 0.0, 0.0
    inverse, before = 1 / rates[:, None], None
    for y in periods:
        z = np.where(np.isnan(y), 0, y) * inverse
        if before is not None:
            u, v = w1 @ before, before @ w2
            sum_u += u
            sum_v += v
            sum_z += z
            coupling += u * v
            squares += before * before
            a, f = a + np.einsum("ij,ij->i", u, u), f + np.einsum("ij,ij->i", u, z)
            b, g = b + np.einsum("ij,ij->j", v, v), g + np.einsum("ij,ij->j", v, z)
        before = z
    q = squares * (rates - 1)[:, None]
    return (
        a - (sum_u**2).sum(axis=1) / n + (n - 1) / n * (w1.power(2) @ q.sum(axis=1)),
        f - (sum_u * sum_z).sum(axis=1) / n,
        b - (sum_v**2).sum(axis=0) / n + (n - 1) / n * (q.sum(axis=0) @ w2**2),
        g - (sum_v * sum_z).sum(axis=0) / n,
        coupling - sum_u * sum_v / n,
    )


def dask_array(y, w1, w2, rates):
    """The same sums as array expressions on the store. W1 needs all users in a chunk."""
    z = (da.where(da.isnan(y), 0, y) / rates[:, None, None]).rechunk((-1, -1, 1))
    before, after, n = z[:, :, :-1], z[:, :, 1:], y.shape[2] - 1
    u = before.map_blocks(lambda block: (w1 @ block[:, :, 0])[:, :, None], meta=before._meta)
    v = before.map_blocks(lambda block: (block[:, :, 0] @ w2)[:, :, None], meta=before._meta)
    pairs = (u, u), (u, after), (v, v), (v, after), (u, v)
    centred = [
        (first * second).sum(axis=2) - first.sum(axis=2) * second.sum(axis=2) / n for first, second in pairs
    ]
    return da.compute(*centred, (before**2).sum(axis=2))
