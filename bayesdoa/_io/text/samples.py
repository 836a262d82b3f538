"""Delimited text, as MATLAB, Octave, NumPy, pandas and spreadsheets write it."""

from dataclasses import replace
from pathlib import Path

from bayesdoa._data.source import Source
from bayesdoa._io.arrays import octave
from bayesdoa._io.arrays.stored import Table
from bayesdoa._io.arrays.table import from_table
from bayesdoa._io.arrays.variables import by_name, from_variables
from bayesdoa._io.options import Options
from bayesdoa._io.text.header import read_named
from bayesdoa._io.text.plain import read_plain
from bayesdoa._io.text.sheet import parse_sheet
from bayesdoa._util.notices import Notice


def read_text(path: Path, options: Options, one_channel: bool) -> Source:
    """Read a text file whole."""
    name, text = str(path), read_plain(path)
    if octave.VARIABLE.search(text):
        if options.decimal == "comma":
            options.refuse(["decimal"], "Octave's text, which has decimal points")
        tables = by_name(name, octave.text_tables(name, text))
        return from_variables(name, tables, options, one_channel)
    options.refuse(["variable"], f"{name}, which holds one table")
    sheet = parse_sheet(name, text, options.decimal)
    values, warnings = sheet.values, list(sheet.warnings)
    sensor_axes = []
    for axis, line in ((1, "column"), (0, "row")):
        if not (names := sheet.names[axis]):
            continue
        if reading := read_named(name, names, values.swapaxes(1, axis), options, line):
            if values.dtype != reading.values.dtype:
                options = replace(options, iq=None)  # The names have done its work.
            values = reading.values.swapaxes(1, axis)
            if options.covariance and not sheet.names[1 - axis] and len({*values.shape}) == 1:
                values = values.take(reading.order, 1 - axis)
            warnings += reading.warnings
            sensor_axes += [axis] * reading.of_sensors
    if not sheet.names[1] and values.dtype.kind == "c" and len(values) > values.shape[1]:
        warnings += [
            Notice(
                "assumed-layout",
                f"Column {sheet.first_column + column} of {name} has no imaginary parts, and was "
                "taken as a channel. If it is not one, leave it out with --channels.",
            )
            for column in range(values.shape[1] if options.channels is None else 0)
            if values[:, column].any() and not values[:, column].imag.any()
        ]
    # A square table may be a covariance, whatever its columns are named.
    if len(sensor_axes) == 1 and options.sensor_axis is None and len(values) != values.shape[1]:
        options = replace(options, sensor_axis=sensor_axes[0])
    source = from_table(name, Table.of(values), options, one_channel)
    return replace(source, warnings=[*warnings, *source.warnings])
