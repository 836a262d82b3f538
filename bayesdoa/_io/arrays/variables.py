"""Pick the samples from a file of named arrays."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import NoReturn

from bayesdoa._data.source import Source
from bayesdoa._io.arrays.stored import Table
from bayesdoa._io.arrays.table import from_table
from bayesdoa._io.options import Options
from bayesdoa._util.errors import InputError, positive_number

# Of the file that `bayesdoa simulate` writes. Version 1 has a spacing, and is still used for a
# uniform line. Version 2 has positions.
SCENE_VERSION = 2


def member_name(parent: str, field: str | None, index: int, count: int) -> str:
    """Name one of ``count`` cells, or a field of one of ``count`` structs, as MATLAB does."""
    if field is None:
        return f"{parent}{{{index + 1}}}"
    return f"{parent}.{field}" if count == 1 else f"{parent}({index + 1}).{field}"


def by_name(name: str, arrays: Iterable[tuple[str, Table]]) -> dict[str, Table]:
    """Collect a file's arrays. A name that is used twice cannot be read, as neither may win."""

    def refuse(key: str, index: object) -> NoReturn:
        raise InputError(
            f"{name} holds {key} more than once, as appending to a file can leave it. Save each "
            "under a name of its own."
        )

    tables: dict[str, Table] = {}
    for key, table in arrays:
        tables[key] = replace(table, fetch=partial(refuse, key)) if key in tables else table
    return tables


def from_variables(
    name: str, tables: Mapping[str, Table], options: Options, one_channel: bool
) -> Source:
    """Read the samples from a file of named arrays, with the spacing and rate if it has them."""
    scalars = {
        key: tables[key].whole().item()
        for key in ("format_version", "spacing", "sample_rate")
        if key in tables and tables[key].size == 1 and tables[key].dtype.kind in "iuf"
    }
    has_geometry = "spacing" in scalars or "positions_wavelengths" in tables
    scene = "y" in tables and "format_version" in scalars and has_geometry
    if scene and scalars["format_version"] not in (1, SCENE_VERSION):
        raise InputError(
            f"{name} has format version {scalars['format_version']}, and this release reads up to "
            f"version {SCENE_VERSION}. Upgrade bayesdoa."
        )
    key = "y" if scene and options.variable is None else _choose(name, tables, options)
    if scene and key == "y" and options.sensor_axis is None and options.covariance is None:
        options = replace(options, sensor_axis=0)
    stated = {
        field: positive_number(f"The variable {field} in {name}", scalars[field])
        for field in ("spacing", "sample_rate")
        if field in scalars
    }
    options = replace(options, sample_rate=options.sample_rate or stated.get("sample_rate"))
    return replace(
        from_table(
            name if scene or len(tables) == 1 else f"{key} in {name}",
            tables[key],
            options,
            one_channel,
        ),
        spacing=stated.get("spacing"),
        spacing_unit_known=scene,
        positions=tables["positions_wavelengths"].whole()
        if scene and "spacing" not in scalars
        else None,
        sample_rate=stated.get("sample_rate"),
    )


def _choose(name: str, tables: Mapping[str, Table], options: Options) -> str:
    arrays = {key: table for key, table in tables.items() if table.is_numeric and table.size > 1}
    if options.variable is not None:
        path = options.variable.lstrip("/")
        if keys := [key for key in (path, path.replace("/", ".")) if key in tables]:
            return keys[0]
        problem = f"has no numeric variable {options.variable!r}"
    else:
        wanted = [key for key, table in arrays.items() if table.is_complex == (not options.iq)]
        candidates = wanted or list(arrays)
        # What is kept in cells and arrays of structs is seldom the recording, if anything else is.
        candidates = [key for key in candidates if not {*"({"} & {*key}] or candidates
        if len(candidates) == 1:
            return candidates[0]
        problem = "holds several arrays"
    if not arrays:
        raise InputError(f"{name} holds no array of numbers. Save the samples as a complex matrix.")
    listed = ", ".join(f"{key} {table.shape}" for key, table in list(arrays.items())[:12])
    raise InputError(f"{name} {problem}. Choose with --variable from: {listed}.")
