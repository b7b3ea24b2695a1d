"""Turn each form in which users hold a network into one list of edges."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from mnar_dask.errors import MnarError, name_some
from mnar_dask.panel.labels import positions_of
from mnar_dask.panel.schema import Role

END_NAMES = (("source", "target"), ("from", "to"), ("src", "dst"), ("focal", "neighbor"))
WEIGHT_NAMES = ("weight", "weights", "w", "strength")


@dataclass(frozen=True)
class Edges:
    """Edges as given: `source` and `target` are positions in `labels`, or in the panel if that is None."""

    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray | None = None
    labels: pd.Index | None = None
    undirected: bool = False
    notes: tuple[str, ...] = ()


def as_edges(network: Any, role: Role, n_nodes: int) -> Edges:
    if isinstance(network, Edges):
        return network
    if hasattr(network, "is_directed") and hasattr(network, "edges"):
        return _from_networkx(network, role)
    if hasattr(network, "id_order"):  # libpysal.weights.W
        return _from_matrix(network.sparse, role, pd.Index(network.id_order))
    if hasattr(network, "unique_ids"):  # libpysal.graph.Graph
        return _from_table(network.adjacency.reset_index(), role)
    if isinstance(network, xr.DataArray) and network.ndim == 2 and network.indexes:
        rows, columns = (
            network.indexes.get(dim, next(iter(network.indexes.values()))) for dim in network.dims
        )
        return _from_adjacency_table(pd.DataFrame(network.values, rows, columns), role)
    if isinstance(network, dict):
        network = pd.DataFrame(network)
    elif isinstance(network, list) and all(isinstance(edge, tuple) for edge in network):
        network = pd.DataFrame(network) if network else pd.DataFrame(columns=["source", "target"])
    if isinstance(network, pd.DataFrame):
        return _from_adjacency_table(network, role) if _is_adjacency(network) else _from_table(network, role)

    matrix = network if sparse.issparse(network) else np.asarray(network)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise MnarError(
            f"The {role} network, of type {type(network).__name__}, is not a matrix. Pass a sparse "
            "matrix, an array, a table of source, target[, weight], or a networkx or libpysal graph."
        )
    if matrix.shape != (n_nodes, n_nodes):
        raise MnarError(
            f"The {role} network is {matrix.shape[0]} × {matrix.shape[1]}, but the panel has {n_nodes} "
            f"{role}s. Pass a matrix of that size, or a DataFrame of source, target[, weight]."
        )
    return _from_matrix(matrix, role, None)


def _from_adjacency_table(table: pd.DataFrame, role: Role) -> Edges:
    """Edges from a square table whose rows are influenced by its columns."""
    columns = positions_of(table.columns, table.index) if table.index.is_unique else np.array([-1])
    if len(table) != len(columns) or (columns < 0).any():
        raise MnarError(
            f"The rows and the columns of the {role} adjacency table name different nodes. "
            "Give each node one row and one column."
        )
    entries = sparse.coo_array(_weights(table.to_numpy(), role))
    return Edges(entries.row, columns[entries.col], entries.data, table.index)


def _is_adjacency(table: pd.DataFrame) -> bool:
    if len(table) != table.shape[1] or not table.index.is_unique:
        return False
    if isinstance(table.index, pd.RangeIndex) and len(table) <= 3:  # as likely a short list of edges
        return False
    return bool((positions_of(table.columns, table.index) >= 0).all())


def _from_matrix(matrix: Any, role: Role, labels: pd.Index | None) -> Edges:
    entries = sparse.coo_array(matrix)
    return Edges(entries.row, entries.col, _weights(entries.data, role), labels)


def _from_networkx(graph: Any, role: Role) -> Edges:
    position = {node: i for i, node in enumerate(graph)}
    edges = list(graph.edges(data="weight", default=1.0))
    return Edges(
        source=np.array([position[edge[0]] for edge in edges], dtype=np.int32),
        target=np.array([position[edge[1]] for edge in edges], dtype=np.int32),
        weight=_weights([edge[2] for edge in edges], role),
        labels=pd.Index(list(graph), tupleize_cols=False),
        undirected=not graph.is_directed(),
    )


def edge_columns(columns: list[Any], role: Role) -> tuple[list[Any], tuple[str, ...]]:
    """The source, target and (if any) weight columns of an edge list, and notes on the choice."""
    if len(columns) < 2:
        raise MnarError(
            f"The {role} network has only the column {name_some(columns)}. It needs source, target[, weight]."
        )
    by_name = {str(column).strip().lower(): column for column in columns}
    weights = [by_name[name] for name in WEIGHT_NAMES if name in by_name][:1]
    ends = next(([by_name[a], by_name[b]] for a, b in END_NAMES if a in by_name and b in by_name), None)
    notes = []
    if ends is None:
        others = [column for column in columns if column not in weights]
        if len(others) < 2 or len(columns) > 3:
            raise MnarError(
                f"The {role} network has the columns {name_some(columns)}. "
                "Name two of them source and target, and the weights, if any, weight."
            )
        ends, weights = others[:2], weights or others[2:]
        weighted = f", with the weight '{weights[0]}'" if weights else ""
        if isinstance(ends[0], str):
            notes.append(f"{role.title()} network: read '{ends[0]}' as influenced by '{ends[1]}'{weighted}.")
    if unused := [column for column in columns if column not in ends + weights]:
        notes.append(f"{role.title()} network: ignored {name_some(unused)}; weights go in a column 'weight'.")
    return ends + weights, tuple(notes)


def _from_table(table: pd.DataFrame, role: Role) -> Edges:
    (source, target, *weight), notes = edge_columns(list(table.columns), role)
    codes, labels = pd.factorize(pd.concat([table[source], table[target]], ignore_index=True))
    codes = codes.astype(np.int32)
    weights = _weights(table[weight[0]], role) if weight else None
    return Edges(codes[: len(table)], codes[len(table) :], weights, pd.Index(np.asarray(labels)), notes=notes)


def _weights(values: Any, role: Role) -> np.ndarray:
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise MnarError(f"The weights of the {role} network must be numbers: {error}.") from None
