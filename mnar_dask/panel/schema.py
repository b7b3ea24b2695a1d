"""What a panel holds, and how its cube is chunked.

A panel is an `xarray.Dataset` with the data variable `y (user, region, time)`. The networks and the
covariates are coordinates, so that arithmetic and `where` on the Dataset leave them alone:

    user_id (user)              a node's number, which stays with it through selection and reordering
    user_source (user_edge)     the `user_id` of the node that is influenced
    user_target (user_edge)     the `user_id` of the node that influences it
    user_weight (user_edge)     positive, not normalised; absent when all weights are equal
    region_id, region_source, region_target, region_weight      likewise
    covariates (user, covariate)    float64, the intercept first

Edges are distinct, have no self-loops, and are sorted by source and then target. An edge with an end that
is no longer in the panel is ignored. A panel without a network has no edge coordinates for it.
"""

from typing import Any, Literal

import numpy as np
import xarray as xr

Role = Literal["user", "region"]
ROLES: tuple[Role, Role] = ("user", "region")
DIMS = ("user", "region", "time")
INTERCEPT = "intercept"

MAX_REGIONS = 5_000
EDGES_PER_CHUNK = 2**19

_CELLS_PER_CHUNK = 2**22
_CELLS_PER_TIME_SLAB = 2**25
_PERIODS_PER_CHUNK = (4, 2048)


def edge_coords(role: Role, source: Any, target: Any, weight: Any = None) -> dict[str, tuple[str, Any]]:
    """The coordinates that hold one network, from NumPy or Dask arrays of int32 node ids."""
    columns = {"source": source, "target": target, "weight": weight}
    return {f"{role}_{name}": (f"{role}_edge", data) for name, data in columns.items() if data is not None}


def has_network(panel: xr.Dataset, role: Role) -> bool:
    return panel.sizes.get(f"{role}_edge", 0) > 0


def column_names(panel: xr.Dataset) -> dict[str, str]:
    """The input's own names for `user`, `region`, `time` and `y`, for exported tables."""
    return {name: panel.attrs.get(f"{name}_name", name) for name in (*DIMS, "y")}


def cube_chunks(n_users: int, n_regions: int, n_periods: int) -> tuple[int, int, int]:
    """Chunk sizes that suit the passes: all regions, a few periods, and an even number of user blocks.

    >>> cube_chunks(100_000, 64, 48)
    (12500, 64, 4)
    >>> cube_chunks(69, 69, 21)
    (69, 69, 21)
    """
    fitting = max(1, _CELLS_PER_TIME_SLAB // (n_users * n_regions))
    periods = min(n_periods, int(np.clip(2 ** int(np.log2(fitting)), *_PERIODS_PER_CHUNK)))
    blocks = -(-n_users * n_regions * periods // _CELLS_PER_CHUNK)
    if blocks > 1:
        blocks += blocks % 2
    return -(-n_users // blocks), n_regions, periods
