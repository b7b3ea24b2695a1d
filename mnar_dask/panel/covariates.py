"""Turn users' covariates into a checked matrix with the intercept first."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mnar_dask.errors import MnarError, name_some
from mnar_dask.panel.labels import counted, positions_of
from mnar_dask.panel.schema import INTERCEPT

MAX_CATEGORIES = 50
YES_NO = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}
_COLLINEAR = 1e-7


def covariate_coords(covariates: Any, users: pd.Index) -> tuple[dict[str, Any], list[str]]:
    """The panel's `covariates` and `covariate` coordinates, and notes."""
    names, columns, notes = [INTERCEPT], [np.ones(len(users))], []
    if covariates is not None:
        table = _by_user(covariates, users)
        if n_unused := len(covariates) - len(users) if isinstance(covariates, pd.DataFrame) else 0:
            notes.append(f"Covariates: ignored {counted(n_unused, 'row')} of unknown or repeated users.")
        for name, column in table.items():
            encoded, note = _encode(str(name), column)
            names += encoded
            columns += encoded.values()
            notes += note
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise MnarError(
            f"More than one covariate is called {name_some(repeated)}. Rename or drop one; "
            "the intercept is added for you."
        )
    matrix = np.column_stack(columns)
    _check_independent(matrix, names)
    return {"covariates": (("user", "covariate"), matrix), "covariate": np.array(names, dtype=object)}, notes


def _by_user(covariates: Any, users: pd.Index) -> pd.DataFrame:
    """One row for each user, in the panel's order."""
    if isinstance(covariates, xr.DataArray) and covariates.ndim in (1, 2):
        if "user" in covariates.dims:
            covariates = covariates.transpose("user", ...)
        labelled = covariates.dims[0] in covariates.indexes
        covariates = pd.DataFrame(covariates.to_pandas())
        if not labelled and len(covariates) == len(users):
            covariates = covariates.set_axis(users)
    if isinstance(covariates, pd.Series | dict):
        covariates = pd.DataFrame(covariates)
    if isinstance(covariates, pd.DataFrame):
        table = _match_rows(covariates, users)
    else:
        values = np.asarray(covariates)
        if values.ndim not in (1, 2) or len(values) != len(users):
            raise MnarError(
                f"The covariates have the shape {values.shape}, but the panel has {len(users)} users. "
                "Pass one row for each user, or a DataFrame indexed by user."
            )
        table = pd.DataFrame(values, index=users)
    if list(table.columns) == list(range(table.shape[1])):
        table = table.set_axis([f"x{i + 1}" for i in range(table.shape[1])], axis="columns")
    return table.infer_objects()


def _match_rows(table: pd.DataFrame, users: pd.Index) -> pd.DataFrame:
    if table.index.name is None and table.shape[1]:
        first = table.iloc[:, 0]
        named = [column for column in table.columns if column in ("user", users.name)]
        if named:
            table = table.set_index(named[0])
        elif first.dtype.kind == "O" and (positions_of(first, users) >= 0).any():
            table = table.set_index(table.columns[0])
    positions = positions_of(table.index, users)
    table = table[positions >= 0].set_axis(positions[positions >= 0])
    if not table.index.is_unique:
        table = table[~table.reset_index(allow_duplicates=True).duplicated().to_numpy()]
    if not table.index.is_unique:
        culprits = users[table.index[table.index.duplicated()].unique()].tolist()
        raise MnarError(f"The covariates have differing rows for {name_some(culprits)}. Keep one row a user.")
    if len(table) < len(users):
        absent = users.delete(table.index.to_numpy()).tolist()
        raise MnarError(
            f"The covariates have no row for {counted(len(absent), 'user')}: {name_some(absent)}. "
            "Rows are matched by label; give every user one, or leave those users out of the observations."
        )
    return table.sort_index().set_axis(users)


def _encode(name: str, column: pd.Series) -> tuple[dict[str, np.ndarray], list[str]]:
    """A number stays, yes/no becomes 1/0, and a category gets an indicator for each later level."""
    numeric = pd.api.types.is_numeric_dtype(column)
    values = column.to_numpy(np.float64, na_value=np.nan) if numeric else None
    bad = column.isna().to_numpy() if values is None else ~np.isfinite(values)
    if bad.any():
        raise MnarError(
            f"The covariate '{name}' is missing (NaN) or infinite for {counted(int(bad.sum()), 'user')}: "
            f"{name_some(column.index[bad].tolist())}. Fill it in, or drop the covariate."
        )
    if values is not None:
        return {name: values}, []

    text = column.astype(str).str.strip()
    levels = sorted(text.unique())
    if all(level.lower() in YES_NO for level in levels):
        return {name: text.str.lower().map(YES_NO).to_numpy(np.float64)}, []
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [str(level).strip() for level in column.cat.remove_unused_categories().cat.categories]
    if not 1 < len(levels) <= min(MAX_CATEGORIES, len(column) - 1):
        raise MnarError(
            f"The covariate '{name}' is text with {counted(len(levels), 'distinct value')} "
            f"({name_some(levels, limit=3)}). A category needs 2 to {MAX_CATEGORIES}, and fewer than there "
            "are users: group its values, or drop it."
        )
    indicators = {f"{name}={level}": (text == level).to_numpy(np.float64) for level in levels[1:]}
    return indicators, [f"Covariates: '{name}' is a category, measured against '{levels[0]}'."]


def _check_independent(matrix: np.ndarray, names: list[str]) -> None:
    n_users, n_covariates = matrix.shape
    if n_covariates == 1:
        return
    if n_covariates > n_users:
        raise MnarError(
            f"{n_covariates} covariates, with the intercept, are collinear on {n_users} users. Drop some."
        )
    names, centred = names[1:], matrix[:, 1:] - matrix[:, 1:].mean(axis=0)
    spread = np.linalg.norm(centred, axis=0)
    constant = spread <= 1e-12 * np.linalg.norm(matrix[:, 1:], axis=0)
    if constant.any():
        raise MnarError(
            f"The covariate '{names[constant.argmax()]}' is the same for every user, so it is collinear with "
            "the intercept, which is added for you. Drop it."
        )
    triangle = np.asarray(np.linalg.qr(centred / spread, mode="r"))
    if (dependent := np.abs(triangle.diagonal()) < _COLLINEAR).any():
        culprit = int(dependent.argmax())
        shares = np.linalg.solve(triangle[:culprit, :culprit], triangle[:culprit, culprit])
        partners = [names[i] for i in np.flatnonzero(np.abs(shares) > 1e-6)]
        raise MnarError(
            f"The covariate '{names[culprit]}' is collinear with {name_some(partners)}. Drop one."
        )
