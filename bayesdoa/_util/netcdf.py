"""Write a netCDF file whole or not at all."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING

from bayesdoa._util.files import PathLike, atomic

if TYPE_CHECKING:
    import xarray as xr


def write_netcdf(content: xr.DataTree | xr.Dataset, path: PathLike) -> None:
    """Replace ``path`` with ``content``, or raise OSError and leave it as it was."""
    # HDF5 crashes the process when it closes a file after a failed write, so it writes to memory.
    with atomic(path) as scratch, io.BytesIO() as image:
        content.to_netcdf(image, engine="h5netcdf")
        scratch.write_bytes(image.getvalue())
