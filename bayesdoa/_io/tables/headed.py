"""A small table with named columns, as the one reader of positions, surveys and responses sees it.

A column's unit may stand in each cell, in its name or in a row below that, in a column of units, in
the name of another column of its kind, or in a title or a comment. The nearest one holds.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import takewhile, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._io.tables.units import SUFFIX, SYMBOL, UNITS, Unit, units_in
from bayesdoa._io.text.dialect import Dialect, best_dialect, check_brackets, tidy
from bayesdoa._io.text.header import words
from bayesdoa._io.text.plain import read_plain
from bayesdoa._io.text.sheet import SUMMARY, content_lines
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import Notice

UNKNOWN = {"", "?", "-", "unknown", "none", "nan", "na", "n/a"}
_FILE = re.compile(r"[\w*\])]\.[A-Za-z][\w-]*$|\*")
# A word that goes with the one before it, as "(mm)" does.
_OF_NAME = re.compile(rf"(?i)in|[(\[/].*|(?:{SYMBOL})[)\]]?")
_LABEL = re.compile(r"(?<![\w./\\-])([A-Za-z]+) (\d+)(?!\.?\d)")
_BYTES_A_ROW = 4096  # far more than a row takes, with its remarks


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Headed:
    """``names`` is empty if the table has no header."""

    path: Path
    names: list[str]
    rows: list[Row]
    remarks: list[str]  # titles, comments and notes
    dialect: Dialect

    @property
    def width(self) -> int:
        return max(len(row.cells) for row in self.rows)

    def cells(self, column: int) -> list[str]:
        return [row.cells[column] if column < len(row.cells) else "" for row in self.rows]

    def is_numeric(self, column: int) -> bool:
        """Tell whether most of a column's filled cells are numbers."""
        filled = [_quantity(cell, self.dialect) for cell in self.cells(column) if cell]
        return 2 * filled.count(None) < len(filled)

    def find(self, what: str, suits: Callable[[str], bool]) -> int | None:
        """Return the one column whose name suits."""
        found = [column for column, name in enumerate(self.names) if suits(name)]
        if len(found) > 1:
            raise self.not_understood(f"it has {len(found)} columns for {what}. Keep one.")
        return found[0] if found else None

    def not_understood(self, fix: str) -> InputError:
        header = ", ".join(self.names)[:200]
        return InputError(f'The header of {self.path}, "{header}", is not understood: {fix}')

    def numbers(self, column: int, may_be_blank: bool = False) -> np.ndarray:
        """Return a column's values, with no regard to units. Unknown ones are NaN."""
        values = []
        for row, cell in zip(self.rows, self.cells(column), strict=True):
            if may_be_blank and cell.lower() in UNKNOWN:
                values.append(complex(np.nan))
            elif (found := _quantity(cell, self.dialect)) is not None and np.isfinite(found[0]):
                values.append(found[0])
            else:
                name = self.names[column] if column < len(self.names) else f"column {column + 1}"
                held = f"has {cell[:40]!r}" if cell else "has nothing"
                fix = "Give a number" + ", or leave it blank if it is not known" * may_be_blank
                raise InputError(f"Line {row.line} of {self.path} {held} for {name}. {fix}.")
        check_brackets(
            str(self.path), zip((r.line for r in self.rows), self.cells(column), strict=True)
        )
        array = np.array(values)
        return array if array.imag.any() else array.real

    def units(self, column: int, alike: Sequence[int], kinds: Collection[str]) -> list[Unit | None]:
        """Return each cell's unit. ``alike`` are the columns of its kind, which may lend theirs."""
        listed = self.find("the unit", lambda name: words(name) in (("unit",), ("units",)))
        rows = [""] * len(self.rows) if listed is None else self.cells(listed)
        if unknown := [cell for cell in rows if cell and cell.lower() not in UNITS]:
            raise InputError(f"{self.path} has the unit {unknown[0][:40]!r}, which is not known.")
        own = [
            _unit_of(cell, self.dialect) or UNITS.get(row.lower())
            for cell, row in zip(self.cells(column), rows, strict=True)
        ]
        if all(own):
            return own
        remarked = {unit for text in self.remarks for unit in units_in(text) if unit.kind in kinds}
        lent = {unit for other in alike for unit in self.stated_units(other)}
        nearest = self._named_units(column) or self.stated_units(column) or lent or remarked
        if (
            len(nearest) > 1
            and np.nan_to_num(self.numbers(column, True))[[not u for u in own]].any()
        ):
            raise InputError(
                f"{self.path} names several units, and not which one column {column + 1} is in. "
                "Put each column's unit in its name, as in x (mm)."
            )
        return [unit or min(nearest, default=None) for unit in own]

    def stated_units(self, column: int) -> set[Unit]:
        """Return the units in a column's name and in its cells."""
        in_cells = {_unit_of(cell, self.dialect) for cell in self.cells(column)}
        return self._named_units(column) | {unit for unit in in_cells if unit}

    def degrees(self, column: int, alike: Sequence[int]) -> tuple[Floats, list[Notice]]:
        """Return a column of angles, and a warning if they have no unit and look like radians."""
        values, units = self.numbers(column, True), self.units(column, alike, ["angle"])
        if np.iscomplexobj(values) or any(unit and unit.kind != "angle" for unit in units):
            raise InputError(f"Column {column + 1} of {self.path} is not of angles. Give degrees.")
        known = values[np.isfinite(values)]
        is_small = len(known) > 1 and np.abs(known).max() < 6.3 and (known % 1).any()
        text = (
            f"The angles in column {column + 1} of {self.path} are all under 6.3, as radians are, "
            "and were taken as degrees. Put deg or rad in the column's name."
        )
        warnings = [Notice("assumed-unit", text)] if is_small and not any(units) else []
        return values * [unit.size if unit else 1.0 for unit in units], warnings

    def left_out(self, used: Collection[int | None]) -> list[Notice]:
        """Name the columns of numbers that were not used."""
        unused = [n for c, n in enumerate(self.names) if n and c not in used and self.is_numeric(c)]
        text = f"Left out of {self.path}: the column(s) {', '.join(unused)[:200]}."
        return [Notice("ignored-cells", text)] if unused else []

    def _named_units(self, column: int) -> set[Unit]:
        if column >= len(self.names):
            return set()
        return units_in(self.names[column]) or units_in(" ".join(name_words(self.names[column])))


def name_words(name: str) -> list[str]:
    """Return the words of a column's name. Those that run together, as in "xmm", are set apart."""
    apart = re.sub(rf"(?i)^([xyz])({SYMBOL}|pos\w*|coord\w*)$|^(pos)([xyz])$", r"\1\3 \2\4", name)
    return [word for word in words(apart) if word]


def read_text_of(path: Path, what: str, most_rows: int) -> str:
    """Return a table's text, unless it is far too long to be one."""
    too_long = InputError(
        f"{path} is too long for {what}, which has at most {most_rows} rows. Check that it is the "
        "right file."
    )
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give {what}.")
    if path.stat().st_size > _BYTES_A_ROW * most_rows:
        raise too_long
    text = read_plain(path)
    if len(re.findall(r"(?m)^[ \t]*[^\s,;#%]", text[: _BYTES_A_ROW * most_rows])) > 2 * most_rows:
        raise too_long
    return text


def parse_headed(
    path: Path, text: str, is_name: Callable[[str], bool], by_rows: bool = False
) -> Headed:
    """Find the header and the rows. ``is_name`` knows the names that the caller looks for.

    With ``by_rows``, a table whose rows begin with such names is turned.
    """
    lines, comments = content_lines(_with_labels_joined(text))
    dialect = best_dialect([tidy(SUFFIX.sub("", line)) for line in lines.values()], None)
    if dialect == Dialect(", ", ".", False):  # A header need not have the spaces too.
        dialect = Dialect(",", ".", False)
    rows = [Row(number, _split(line, dialect)) for number, line in lines.items()]
    remarks = list(comments.values())
    if by_rows:
        rows, titles = _turned(rows, is_name, dialect)
        remarks += titles

    while len(rows) > 1 and (not _values(rows[-1], dialect) or _is_summary(rows[-1])):
        remarks.append(" ".join(rows.pop().cells))
    if not rows or not _values(rows[-1], dialect):
        raise InputError(
            f"{path} has no rows of numbers. Write a header, and a row for each entry."
        )
    first = _first_of_data(rows, dialect)
    top, body = rows[:first], rows[first:]
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    worded = [row for row in top if not _values(row, dialect)]
    noted = [
        Row(line, _split(comment, dialect))
        for line, comment in comments.items()
        if line < body[0].line and line not in lines
    ]
    header = _header(worded, [row for row in noted if len(row.cells) == width], is_name, width)
    names: list[str] = []
    if header is not None:
        names = _with_units(header.cells, [row for row in worded if row.line > header.line])
        sparse = [row for row in top if row.line > header.line and row not in worded]
        body = [row for row in sparse + body if row.cells != header.cells]
        if width == len(names) + 1 and _is_index(body):
            names.insert(0, "")  # R gives its index no name.
        if header in noted:
            remarks.remove(comments[header.line])
    elif len(body) > 1 and _is_counting(*body[:2]):
        body = body[1:]
    remarks += [" ".join(row.cells) for row in top if row is not header and row not in body]
    return Headed(path, names, body, remarks, dialect)


def _with_labels_joined(text: str) -> str:
    """Write a series such as "Mic 1", "Mic 2" without its spaces, so that each is one cell."""
    series: dict[str, list[int]] = {}
    for word, number in _LABEL.findall(text):
        series.setdefault(word, []).append(int(number[:9]))
    labels = {
        word
        for word, numbers in series.items()
        if word.lower() not in UNITS and len(numbers) > 1 and (np.diff(sorted(numbers)) == 1).all()
    }
    return _LABEL.sub(lambda found: found[1] + found[2] if found[1] in labels else found[0], text)


def _values(row: Row, dialect: Dialect) -> int:
    return sum(_is_value(cell, dialect) for cell in row.cells)


def _is_summary(row: Row) -> bool:
    return SUMMARY.fullmatch(row.cells[0]) is not None


def _first_of_data(rows: list[Row], dialect: Dialect) -> int:
    """A title may hold a number or two. The data begins where two rows together hold many."""
    counts = [_values(row, dialect) for row in rows]
    usual = Counter(counts[-50:]).most_common(1)[0][0]
    is_data = [2 * count >= usual > 0 for count in counts]
    return next((n for n in range(len(rows)) if all(is_data[n : n + 2])), len(rows) - 1)


def _header(
    above: list[Row], noted: list[Row], is_name: Callable[[str], bool], width: int
) -> Row | None:
    """Take the last row that has a known name, or else one that is as wide as the table."""
    rows = sorted(
        noted + [row for row in above if len(row.cells) >= width - 1], key=lambda row: row.line
    )
    named = [row for row in rows if any(map(is_name, row.cells))]
    unknown = [row for row in above[-1:] if len(row.cells) == width]
    return next(reversed(named or unknown), None)


def _with_units(names: list[str], below: list[Row]) -> list[str]:
    """Add a row of units to the names."""
    for row in below:
        if len(row.cells) > 1 or len(names) == 1:
            padded = [*row.cells, *[""] * len(names)]
            names = [
                f"{name} ({unit})" if unit.strip("-") else name
                for name, unit in zip(names, padded, strict=False)
            ]
    return names


def _split(line: str, dialect: Dialect) -> list[str]:
    if dialect.separator is not None:
        return dialect.split(line)
    cells: list[str] = []
    for word in re.findall(r'"[^"]*"|\S+', line.rstrip(" \t,;")):
        if cells and _OF_NAME.fullmatch(word) and not re.search(r"\d", word):
            cells[-1] += f" {word}"
        else:
            cells.append(word.strip("\"'"))
    return cells


def _turned(
    rows: list[Row], is_name: Callable[[str], bool], dialect: Dialect
) -> tuple[list[Row], list[str]]:
    """Turn a table that has a row for each name. Also return its other rows, as remarks."""
    named = {}  # by line: a row's name, which may be several cells, and then its numbers
    for line, cells in rows:
        name = list(takewhile(lambda cell: not _quantity(cell, dialect), cells))
        numbers = cells[len(name) :]
        is_series = len(numbers) > 1 and all(_quantity(cell, dialect) for cell in numbers)
        if is_series and is_name(" ".join(name)):
            named[line] = [" ".join(name), *numbers]
    if not named:
        return rows, []
    length = max(map(len, named.values())) - 1

    def is_part(cells: list[str]) -> bool:
        is_numbered = all(re.search(r"\d", cell) for cell in cells[-length:])
        return len(cells) == length + 1 or (len(cells) > length and is_numbered)

    own = [
        named.get(line) or [" ".join(cells[:-length]), *cells[-length:]]
        for line, cells in rows
        if line in named or is_part(cells)
    ]
    columns = zip_longest(*own, fillvalue="")
    turned = [Row(min(named) + (n > 0), list(cells)) for n, cells in enumerate(columns)]
    return turned, [" ".join(cells) for line, cells in rows if line not in named]


def _is_counting(row: Row, below: Row) -> bool:
    """Recognise a header of 0, 1, 2, which is what pandas writes by default."""
    cells = [cell for cell in row.cells if cell]
    is_whole = all(cell.lstrip("-").isdigit() for cell in below.cells)
    is_counting = len(cells) > 1 and cells == [str(n) for n in range(len(cells))]
    return is_counting and (not row.cells[0] or (len(cells) > 2 and not is_whole))


def _is_index(rows: list[Row]) -> bool:
    return [row.cells[0] for row in rows] == [str(n + 1) for n in range(len(rows))]


def _is_value(cell: str, dialect: Dialect) -> bool:
    return cell == "?" or _quantity(cell, dialect) is not None or _FILE.search(cell) is not None


def _unit_of(cell: str, dialect: Dialect) -> Unit | None:
    return (_quantity(cell, dialect) or (0, None))[1]


@lru_cache(maxsize=4096)
def _quantity(cell: str, dialect: Dialect) -> tuple[complex, Unit | None] | None:
    """Return a cell's number and any unit, or None if it is no number."""
    cell, unit = tidy(cell).strip(), None
    if (suffix := SUFFIX.search(cell)) and suffix.end() == len(cell):
        cell, unit = cell[: suffix.start()], UNITS.get(suffix[1].lower())
    number = dialect.number(cell)
    return None if number is None else (number, unit)
