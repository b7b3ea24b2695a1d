"""Tasks that know their inputs, and gather a graph only when Dask asks for one.

A plain `Delayed` holds a copy of all the layers before it, so a recursion over many blocks and periods would take
memory and time by the square of its length.
"""

from collections.abc import Iterable, Sequence
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import Alias, Task


class Step(Delayed):
    __slots__ = ("_inputs", "_own_layer")

    def __init__(self, task: Task, inputs: Sequence[Delayed]) -> None:
        super().__init__(task.key, None)
        self._own_layer, self._inputs = MaterializedLayer({task.key: task}), inputs

    @property
    def dask(self) -> HighLevelGraph:
        return _graph(self.key, self._own_layer, self._inputs)


def as_array(name: str, blocks: np.ndarray, chunks: Sequence[Sequence[int]], dtype: Any) -> da.Array:
    """A lazy array from a grid of tasks."""
    name = f"{name}-{uuid4().hex}"
    aliases = {(name, *at): Alias((name, *at), block.key) for at, block in np.ndenumerate(blocks)}
    graph = _graph(name, MaterializedLayer(aliases), list(blocks.flat))
    return da.Array(graph, name, tuple(map(tuple, chunks)), meta=np.empty((0,) * blocks.ndim, dtype))


def _graph(name: Any, layer: Layer, inputs: Sequence[Delayed]) -> HighLevelGraph:
    layers, dependencies = {name: layer}, {name: _layer_names(inputs)}
    waiting, others = list(inputs), {}
    while waiting:
        step = waiting.pop()
        if not isinstance(step, Step):
            others[step.key] = step
        elif step.key not in layers:
            layers[step.key], dependencies[step.key] = step._own_layer, _layer_names(step._inputs)
            waiting += step._inputs
    earlier = HighLevelGraph.from_collections(name, layer, list(others.values()))
    return HighLevelGraph({**earlier.layers, **layers}, {**earlier.dependencies, **dependencies})


def _layer_names(tasks: Iterable[Delayed]) -> set[Any]:
    return {name for task in tasks for name in task.__dask_layers__()}
