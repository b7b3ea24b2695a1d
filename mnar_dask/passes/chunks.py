"""The cube's dense chunks as tasks, cut again if the given chunks would serve the passes badly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.graph_manipulation import bind

from mnar_dask.panel.schema import cube_chunks
from mnar_dask.passes.tasks import ship_array

# Beyond this many chunks, the user's own chunking is kept only if it is near the best one.
_FEW_CHUNKS = 512

Span = tuple[int, int]


@dataclass(frozen=True)
class Chunks:
    """All regions are in each chunk. A NumPy cube stays as it is, since a Dask array would copy it."""

    y: np.ndarray | da.Array
    blocks: list[Span]
    times: list[Span]

    @classmethod
    def of(cls, y: np.ndarray | da.Array) -> "Chunks":
        if y.dtype not in (np.float32, np.float64):
            y = y.astype(np.float64)
        best = cube_chunks(*y.shape)
        sizes = da.core.normalize_chunks(best, y.shape)
        if isinstance(y, da.Array):
            few = y.numblocks[0] * y.numblocks[2] <= _FEW_CHUNKS
            users, _, periods = y.chunksize
            keep_users = users <= 4 * best[0] and (few or 4 * users >= best[0])
            keep_periods = periods <= 2 * best[2] and (few or 4 * periods >= best[2])
            sizes = (
                y.chunks[0] if keep_users else sizes[0],
                sizes[1],
                y.chunks[2] if keep_periods else sizes[2],
            )
            y = y.rechunk(sizes)
        return cls(y, _spans(sizes[0]), _spans(sizes[2]))

    @cached_property
    def tasks(self) -> np.ndarray:
        """By block and time chunk."""
        if isinstance(self.y, da.Array):
            return self.y.to_delayed()[:, 0, :]
        tasks = np.empty((len(self.blocks), len(self.times)), object)
        for b, users in enumerate(self.blocks):
            for k, periods in enumerate(self.times):
                tasks[b, k] = ship_array("panel-chunk", self.y[slice(*users), :, slice(*periods)])
        return tasks

    def reread_after(self, earlier: Delayed) -> "Chunks":
        """With reading tasks of their own, which wait for `earlier`."""
        if not isinstance(self.y, da.Array) or len(self.times) == 1:
            return self
        return replace(self, y=bind(self.y, earlier))


def _spans(sizes: Sequence[int]) -> list[Span]:
    return list(pairwise(np.cumsum([0, *sizes]).tolist()))
