"""Zarr stores that are written all or nothing, and that know whether they are whole."""

from mnar_dask.storage.location import StorageOptions, StorePath
from mnar_dask.storage.reading import StoreCheck, check_store, open_dataset
from mnar_dask.storage.writing import write_dataset

__all__ = ["StorageOptions", "StoreCheck", "StorePath", "check_store", "open_dataset", "write_dataset"]
