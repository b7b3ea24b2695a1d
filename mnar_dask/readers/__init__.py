"""From users' files to panels.

Observations are read twice, a part at a time: `survey` finds the labels and how numbers and dates are spelt,
then `buckets` sorts the rows into the blocks of the cube.
"""

from mnar_dask.readers.ingest import ingest_panel, read_panel

__all__ = ["ingest_panel", "read_panel"]
