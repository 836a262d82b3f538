"""Delimited text, as MATLAB, Octave, NumPy, pandas and spreadsheets write it."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesdoa._errors import InputError
from bayesdoa._io.binary import check_whole_size
from bayesdoa._io.detect import text_encoding
from bayesdoa._io.dialect import Dialect, find_dialect, is_imaginary, tidy
from bayesdoa._io.options import Options
from bayesdoa._io.table import Table, from_table, from_variables
from bayesdoa._source import Source

_OCTAVE_NAME = re.compile(r"^# name: (\w+)\n# type: (.*)", re.MULTILINE)
_PART = r"(?<![a-z])(?:{})(?![a-z])"
_REAL_NAME = re.compile(_PART.format("i|re|real|in-?phase"), re.IGNORECASE)
_IMAGINARY_NAME = re.compile(_PART.format("q|im|imag|imaginary|quadrature"), re.IGNORECASE)


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _Sheet(NamedTuple):
    table: Table
    iq: str | None  # what the header's names say
    warnings: list[str]


def read_text(path: Path, options: Options, one_channel: bool) -> Source:
    """Read a text file whole."""
    check_whole_size(path, 16 * path.stat().st_size)  # about what parsing it takes
    name, content = str(path), path.read_bytes()
    text = content.decode(text_encoding(content) or "utf-8", errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if variables := list(_OCTAVE_NAME.finditer(text)):
        ends = [*(match.start() for match in variables[1:]), len(text)]
        tables = {
            match[1]: _parse(name, text, match.start(), end, options).table
            for match, end in zip(variables, ends, strict=True)
            if re.fullmatch(r"(float )?(complex )?(matrix|scalar)", match[2].strip())
            and not re.search(r"^# (ndims|(rows|columns): 0$)", text[match.start() : end], re.M)
        }
        return from_variables(name, tables, options, one_channel)
    options.refuse(["variable"], f"{name}, which holds one table")
    sheet = _parse(name, text, 0, len(text), options)
    if sheet.iq and options.iq not in (None, sheet.iq):
        raise InputError(
            f"The header of {name} shows I and Q in {sheet.iq}, not {options.iq}. Leave --iq out."
        )
    source = from_table(name, sheet.table, replace(options, iq=options.iq or sheet.iq), one_channel)
    return replace(source, warnings=[*sheet.warnings, *source.warnings])


def _parse(name: str, text: str, start: int, stop: int, options: Options) -> _Sheet:
    numbered = enumerate(tidy(text[start:stop]).split("\n"), 1 + text.count("\n", 0, start))
    lines, comments = {}, {}
    for number, line in numbered:
        content, *comment = re.split(r"(?:^|\s)(?:#(?![A-Z/]+[!?0A])|%|//)", line, maxsplit=1)
        if content.strip(" \t,;|\"'"):
            lines[number] = content
        elif comment and not lines:
            comments[number] = comment[0]
    dialect = find_dialect(name, list(lines.values()), options.decimal)
    rows = [_Row(number, dialect.split(line)) for number, line in lines.items()]
    first = next((n for n, row in enumerate(rows) if _is_data(row, rows[-1], dialect)), None)
    if first is None:
        raise InputError(
            f"{name} has no rows of numbers. Write one sensor or one snapshot a line, with values "
            "such as 0.5-1.2i."
        )
    if first + 1 < len(rows) and _counts_columns(rows[first], rows[first + 1]):
        first += 1
    body = rows[first:]
    _check_rectangle(name, body, ends_in_newline=text[stop - 1] == "\n")
    labels = _label_columns(body, dialect)
    values = np.array([_numbers(name, row, labels, dialect) for row in body])
    is_complex = any(is_imaginary(cell) for row in body for cell in row.cells[labels:])
    counters = _counter_columns(body, labels, values, is_complex)
    values = values[:, counters:]
    warnings = [
        f"Column {labels + column + 1} of {name} was left out, as an index or a time."
        for column in range(counters)
    ]
    if is_complex:
        return _Sheet(Table.of(values), None, warnings)
    header = (
        rows[first - 1].cells
        if first
        else dialect.split([*comments.values(), ""][-1 - bool(comments)])
    )
    return _Sheet(
        Table.of(values.real), _named_layout(header[-values.shape[1] :], values.shape[1]), warnings
    )


def _is_data(row: _Row, last: _Row, dialect: Dialect) -> bool:
    """Tell data, even with a slip in it, from a title or a header."""
    filled = [cell for cell in row.cells if cell]
    numbers = [cell for cell in filled if dialect.number(cell) is not None]
    if not numbers:
        return False
    as_wide = len(row.cells) == len(last.cells)
    if len(numbers) == len(filled):
        return as_wide or len(numbers) > 1 or is_imaginary(numbers[0])
    return any(map(is_imaginary, numbers)) or (as_wide and 2 * len(numbers) > len(filled))


def _counts_columns(row: _Row, below: _Row) -> bool:
    """Recognise a header of 0, 1, 2, …, which is what pandas writes by default."""
    cells = [cell for cell in row.cells if cell]
    counts = [[str(n + base) for n in range(len(cells))] for base in (0, 1)]
    return cells in counts and (len(cells) > 3 or not all(map(str.isdigit, below.cells)))


def _check_rectangle(name: str, body: list[_Row], ends_in_newline: bool) -> None:
    first, last = body[0], body[-1]
    for row in body:
        if len(row.cells) != len(first.cells):
            cause = "The file may be truncated: remove" if row is last else "Mend or remove"
            raise InputError(
                f"Line {row.line} of {name} has {len(row.cells)} value(s), but line {first.line} "
                f"has {len(first.cells)}. {cause} the line that is wrong."
            )
    before = last.cells[-4:-1] if len(body) == 1 else [row.cells[-1] for row in body[-4:-1]]
    if (
        before
        and not ends_in_newline
        and all(map(is_imaginary, before))
        and not is_imaginary(last.cells[-1])
    ):
        raise InputError(
            f"{name} is truncated: line {last.line} stops at {last.cells[-1][:40]!r}, with no "
            "imaginary part. Mend or remove that line."
        )


def _label_columns(body: list[_Row], dialect: Dialect) -> int:
    """Count the leading columns that are blank, or hold names or dates, in every row."""
    for column in range(len(body[0].cells)):
        cells = (row.cells[column] for row in body)
        if any(dialect.number(cell) is not None or is_imaginary(cell) for cell in cells):
            return column
    return 0


def _numbers(name: str, row: _Row, labels: int, dialect: Dialect) -> list[complex | None]:
    values = [dialect.number(cell) for cell in row.cells[labels:]]
    if None in values:
        column = labels + values.index(None)
        cell = row.cells[column]
        raise InputError(
            f"Line {row.line}, column {column + 1} of {name} "
            f"{f'holds {cell[:40]!r}, which is not a number' if cell else 'is blank'}. Mend or "
            "remove that line."
        )
    return values


def _counter_columns(body: list[_Row], labels: int, values: np.ndarray, is_complex: bool) -> int:
    """Count the leading columns that hold an index or a time, and so are not a sensor."""
    for column in range(values.shape[1] - 1):
        with np.errstate(all="ignore"):
            steps = np.diff(values[:, column].real)
            if is_complex:
                real = not any(is_imaginary(row.cells[labels + column]) for row in body)
                counter = real and len(steps) > 0 and (steps >= 0).all() and steps.any()
            else:
                counter = len(steps) > 2 and np.ptp(steps) < 0.01 * steps.min()
        if not counter:
            return column
    return values.shape[1] - 1


def _named_layout(names: list[str], columns: int) -> str | None:
    """Read the layout of I and Q from names such as I0, Q0 or ch1_re, ch1_im."""
    kinds = "".join(
        "q" if _IMAGINARY_NAME.search(name) else "i" if _REAL_NAME.search(name) else "?"
        for name in names
    )
    half = columns // 2
    return {"i" * half + "q" * half: "halves", "iq" * half: "pairs"}.get(kinds) if half else None
