"""Find the rectangle of numbers in delimited text, among titles, labels and remarks."""

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdoa._io.text.dialect import (
    ACCOUNTING,
    Dialect,
    check_brackets,
    find_dialect,
    is_imaginary,
    tidy,
)
from bayesdoa._io.text.header import pattern
from bayesdoa._util.errors import MAX_SENSORS, InputError
from bayesdoa._util.notices import Notice

_COMMENT = re.compile(r"(?:^|\s)(?:#(?![A-Z/]+[!?0A])|%|//|```)")  # but not a spreadsheet's #N/A
_QUOTED = re.compile(r"""(?<![^,;\t|\n])"(?:[^"]|"")*+"(?![^,;\t|\n])""")
SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|mean|average|avg|median|std|min|max)\W*")
_PROBE_ROWS = 50
_MOST_NAMED_ROWS = 2 * MAX_SENSORS


class _Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet(NamedTuple):
    """The numbers of a text file."""

    values: NDArray[Any]  # complex only if the text spells them so
    names: tuple[list[str], list[str]]  # of the rows and of the columns, where it has them
    first_column: int  # where they start in the file, counted from 1
    warnings: list[Notice]


def parse_sheet(name: str, text: str, decimal: str | None, keep_counters: bool = False) -> Sheet:
    """Return the numbers, or refuse with the line and the cell that are wrong."""
    lines, comments = content_lines(tidy(text))
    dialect = find_dialect(name, list(lines.values()), decimal)
    rows = [_Row(number, dialect.split(line)) for number, line in lines.items()]
    warnings = []
    while len(rows) > 2 and _is_summary(rows[-1]) and not _is_summary(rows[len(rows) // 2]):
        warnings.append(
            Notice(
                "ignored-cells",
                f"Line {rows.pop().line} of {name} was left out, as a summary of the rest.",
            )
        )
    width = _width(rows, dialect)
    data = (n for n, row in enumerate(rows) if _is_data(row, width, dialect))
    if (first := next(data, None)) is None:
        raise InputError(
            f"{name} has no rows of numbers. Write one sensor or one snapshot a line, with values "
            "such as 0.5-1.2i."
        )
    if first + 1 < len(rows) and _counts_columns(rows[first], rows[first + 1]):
        first += 1
    above = (line for line in comments if line < rows[first].line and line not in lines)
    noted = [dialect.split(comments[line]) for line in above]
    remarked = any(len(row.cells) > width for row in rows[first:])
    header = _header([row.cells for row in rows[:first]], noted, width, remarked, dialect)
    # A last column that is named as a channel holds no remarks, even if it holds no numbers.
    if len(header) > width and "#" in pattern(header[width]) == pattern(header[width - 1]):
        if not remarked:
            warnings.append(
                Notice(
                    "ignored-cells",
                    f"The column {header[width][:40]} of {name} is blank, and was left out.",
                )
            )
        width += remarked
    body = [_without_remarks(row, width, dialect) for row in rows[first:]]
    _check_rectangle(name, body, ends_in_newline=text.endswith("\n"))
    labels = _label_columns(body, dialect)
    values = np.array([_numbers(name, row, labels, dialect) for row in body])
    if ACCOUNTING.search(text):
        check_brackets(name, ((row.line, cell) for row in body for cell in row.cells[labels:]))
    is_complex = any(is_imaginary(cell) for row in body for cell in row.cells[labels:])
    counters = 0 if keep_counters else _counter_columns(body, labels, values, is_complex)
    warnings += [
        Notice(
            "ignored-cells",
            f"Column {labels + column + 1} of {name} was left out, as an index or a time.",
        )
        for column in range(counters)
    ]
    values, start = values[:, counters:], labels + counters
    # Dates and times label rows too, but the name of a channel starts with a letter.
    row_names = (
        [row.cells[labels - 1] for row in body] if labels and len(body) <= _MOST_NAMED_ROWS else []
    )
    row_names = row_names if all(each[:1].isalpha() for each in row_names) else []
    column_names = header[start : len(body[0].cells)]
    column_names = column_names if len(column_names) == values.shape[1] else []
    values = values if is_complex else values.real
    return Sheet(values, (row_names, column_names), start + 1, warnings)


def content_lines(text: str) -> tuple[dict[int, str], dict[int, str]]:
    """Return the lines that hold cells, and the comments, by their lines' numbers."""
    lines, comments, number = {}, {}, 1
    # A quoted cell may run over several lines.
    for line in _QUOTED.sub(lambda cell: cell[0].replace("\n", "\v"), text).split("\n"):
        content, *comment = _COMMENT.split(line, maxsplit=1)
        if content.strip(" \t,;|\"'"):
            lines[number] = content
        if comment:
            comments[number] = comment[0]
        number += 1 + line.count("\v")
    return lines, comments


def _width(rows: list[_Row], dialect: Dialect) -> int:
    """Return the column at which the numbers of most rows end. Remarks may follow."""

    def end(cells: list[str]) -> int:
        return next((n for n in range(len(cells), 0, -1) if _is_value(cells[n - 1], dialect)), 0)

    ends = Counter(end(row.cells) for row in rows[: -_PROBE_ROWS - 1 : -1])
    del ends[0]
    return ends.most_common(1)[0][0] if ends else 0


def _is_summary(row: _Row) -> bool:
    return SUMMARY.fullmatch(next((cell for cell in row.cells if cell), "")) is not None


def _is_value(cell: str, dialect: Dialect) -> bool:
    return dialect.number(cell) is not None or is_imaginary(cell)


def _without_remarks(row: _Row, width: int, dialect: Dialect) -> _Row:
    if not (rest := [cell for cell in row.cells[width:] if cell]):
        return row
    remark = not _is_value(rest[0], dialect) and not any(map(is_imaginary, rest))
    return row._replace(cells=row.cells[:width]) if remark else row


def _is_data(row: _Row, width: int, dialect: Dialect) -> bool:
    """Tell data, even with a slip in it, from a title or a header."""
    if width > 1 and dialect.number((row.cells[width - 1 :] or [""])[0]) is not None:
        row = _without_remarks(row, width, dialect)
    filled = [cell for cell in row.cells if cell]
    numbers = [cell for cell in filled if dialect.number(cell) is not None]
    if not numbers:
        return False
    as_wide = len(row.cells) == width
    if len(numbers) == len(filled):
        return as_wide or len(numbers) > 1 or is_imaginary(numbers[0])
    return any(map(is_imaginary, numbers)) or (as_wide and 2 * len(numbers) > len(filled))


def _header(
    above: list[list[str]], noted: list[list[str]], width: int, remarked: bool, dialect: Dialect
) -> list[str]:
    """Return the columns' names, from the rows above the numbers, or else from a comment."""
    least = max(width - 1, 2)  # R names no index, and a merged cell names its first column only.
    most = width + 2 if dialect.separator is None and not remarked else np.inf  # More is prose.
    found = [cells for cells in above if least <= len(cells) <= most]
    found = found or [cells for cells in noted if least <= len(cells) <= most][-1:]
    if not found:
        return []
    header = found[-1]
    if len(found) > 1 and not any("#" in pattern(cell) for cell in header):
        # The channels are named in one row, and their parts or units in the next.
        upper = [*found[-2], *[""] * len(header)]
        for n in range(1, len(header)):
            upper[n] = upper[n] or upper[n - 1]
        header = [f"{top} {cell}" for top, cell in zip(upper, header, strict=False)]
    if len(header) < width or (dialect.separator is None and not remarked):
        return ["", *header][-width:]
    return header


def _counts_columns(row: _Row, below: _Row) -> bool:
    """Recognise a header of 0, 1, 2, …, which is what pandas writes by default."""
    cells = [cell for cell in row.cells if cell]
    counts = [{str(n + base) for n in range(len(cells))} for base in (0, 1)]
    if set(cells) not in counts:
        return False
    in_order = len(cells) > 3 and cells == sorted(cells, key=int)
    return in_order or not all(cell.lstrip("-").isdigit() for cell in below.cells)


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
        if any(_is_value(cell, dialect) for cell in cells):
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
