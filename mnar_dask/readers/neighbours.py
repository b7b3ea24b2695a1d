"""Networks from coordinates: the k nearest, or the neighbours on a grid."""

import re

import numpy as np
from scipy import sparse

from mnar_dask.errors import MnarError

_DEFAULT_COUNTS = {"directed": 0, "undirected": 0, "nearest": 4, "grid": 4}


def parse_links(links: str) -> tuple[str, int]:
    """The kind of links, and how many neighbours they give a node.

    >>> parse_links("nearest:6"), parse_links("grid")
    (('nearest', 6), ('grid', 4))
    """
    if not re.fullmatch(r"directed|undirected|nearest(:[1-9]\d*)?|grid(:[48])?", links):
        raise MnarError(
            f"Links cannot be '{links}'. Choose directed, undirected, nearest:K, grid:4 or grid:8."
        )
    kind, _, count = links.partition(":")
    return kind, int(count or _DEFAULT_COUNTS[kind])


def nearest_neighbours(points: np.ndarray, k: int) -> sparse.coo_array:
    """Each point is influenced by the k others nearest to it."""
    from scipy.spatial import KDTree

    n = len(points)
    if k >= n:
        raise MnarError(f"{n} nodes cannot each have {k} neighbours. Ask for nearest:{n - 1} at most.")
    _, found = KDTree(points).query(points, k + 1)
    # Among points that coincide, a point need not come first in its own list, or be in it at all.
    others = np.argsort(found == np.arange(n)[:, None], axis=1, kind="stable")[:, :k]
    return _network(np.repeat(np.arange(n), k), np.take_along_axis(found, others, axis=1).ravel(), n)


def on_sphere(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Points in space whose distances rank as those along the globe do."""
    if np.abs(latitude).max() > 90:
        raise MnarError(
            f"A latitude of {latitude[np.abs(latitude).argmax()]} is impossible. "
            "Check that longitude and latitude are in degrees and not swapped, or name the columns x and y."
        )
    east, north = np.radians(longitude), np.radians(latitude)
    return np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def grid_cells(coordinates: np.ndarray) -> np.ndarray:
    """The row or column of each value of an evenly spaced coordinate, in which lines may be missing."""
    offsets = coordinates - coordinates.min()
    gaps = np.diff(np.unique(offsets))
    gaps = gaps[gaps > 1e-9 * offsets.max()]
    if not len(gaps):
        return np.zeros(len(coordinates), np.int64)
    cells = offsets / (offsets.max() / np.round(gaps / gaps.min()).sum())
    if np.abs(cells - cells.round()).max() > 0.1 or cells.max() > 10 * len(coordinates):
        raise MnarError("The coordinates are not evenly spaced, so they form no grid. Use nearest:K instead.")
    return cells.round().astype(np.int64)


def grid_neighbours(cells: np.ndarray, count: int) -> sparse.coo_array:
    """Cells `(row, column)` that share a side influence each other; with a `count` of 8, a corner will do."""
    from scipy.spatial import KDTree

    one, other = KDTree(cells).query_pairs(1, p=1 if count == 4 else np.inf, output_type="ndarray").T
    return _network(np.concatenate([one, other]), np.concatenate([other, one]), len(cells))


def _network(source: np.ndarray, target: np.ndarray, n: int) -> sparse.coo_array:
    return sparse.coo_array((np.ones(len(source)), (source, target)), shape=(n, n))
