"""Whether a Dataset is still a panel after the user has selected from it or changed it."""

import xarray as xr

from mnar_dask.errors import MnarError, name_some
from mnar_dask.panel import schema
from mnar_dask.panel.make import make_panel


def checked_panel(panel: xr.Dataset) -> xr.Dataset:
    """A Dataset with nothing but `y` becomes a panel without networks."""
    if not isinstance(panel, xr.Dataset):
        raise MnarError(
            f"A panel is an xarray.Dataset, not {type(panel).__name__}. "
            "Make one with make_panel, read_panel or open_panel."
        )
    if "y" not in panel or set(panel["y"].dims) != set(schema.DIMS):
        found = f"dims {panel['y'].dims}" if "y" in panel else f"the variables {list(panel.data_vars)}"
        raise MnarError(
            f"A panel needs a variable y with dims {schema.DIMS}, but this one has {found}. "
            "To select one node or period, give a list or a slice."
        )
    if empty := [dim for dim in schema.DIMS if panel.sizes[dim] == 0]:
        raise MnarError(f"The panel has no {empty[0]} at all. Check the selection that made it.")
    if panel.sizes["region"] > schema.MAX_REGIONS:
        raise MnarError(
            f"The panel has {panel.sizes['region']:,} regions, and the limit is {schema.MAX_REGIONS:,}. "
            "Let the larger axis be the users, or merge regions."
        )
    for role in schema.ROLES:
        if not (labels := panel.get_index(role)).is_unique:
            repeated = labels[labels.duplicated()].unique().tolist()
            raise MnarError(f"Each {role} may appear once, but the panel repeats {name_some(repeated)}.")
        if f"{role}_id" in panel.coords and panel[f"{role}_id"].dtype.kind not in "iu":
            raise MnarError(
                f"The panel has {role}s that its networks do not know. Build it again with make_panel."
            )
    return (
        panel if "covariates" in panel.variables or "user_id" in panel.variables else make_panel(panel["y"])
    )
