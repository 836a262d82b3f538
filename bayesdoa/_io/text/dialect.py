"""How a text file separates its values and spells its numbers."""

import csv
import re
from collections.abc import Iterable
from typing import NamedTuple

from bayesdoa._util.errors import InputError

_DIGITS = r"[\d.,]+(?:[eEdD][+-]?\d+)?"
_TYPOGRAPHY = {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""}
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_COLOUR = re.compile(r"\x1b\[[\d;]*[mK]")  # in a log that was saved from a terminal
_TUPLE = re.compile(r"\( *([^\s(),;]+) *, *([^\s(),;ij]+|[+-]?inf) *\)")
_SPACED_SIGN = re.compile(rf"(?<=[\d.]) +([+-]) *(?=-?{_DIGITS} ?\*?[ijIJ]\b)|(?<=[\d.])([+-]) +")
_UNIT_FIRST = re.compile(rf"([+-]?)[ij]\*?({_DIGITS})$")
_IMAGINARY = re.compile(r"(?:[\d.+-]|nan|inf) ?\*?[ij]\)?$|\d[+-][ij]\*?[\d.]", re.IGNORECASE)
_GROUPED = {
    mark: re.compile(rf"(?<![\d.,])[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+(?!\d)") for mark in ".,"
}
_SPACED_THOUSANDS = re.compile(r"(?<![\d.,])[1-9]\d{0,2}(?:[ '’]\d{3})+(?!\d)")
ACCOUNTING = re.compile(rf"\({_DIGITS}\)")  # Spreadsheets can write -0.79 as (0.79), or 0.79-.
_ROW_IN_BRACKETS = re.compile(r"^ *\(([^(),\n]*(?:,[^(),\n]*){2,})\)(?=[ ,]*$)", re.MULTILINE)
_PROBE_LINES = 24


class Dialect(NamedTuple):
    """A separator, where None is any white space, and a decimal mark."""

    separator: str | None
    decimal: str
    grouped: bool = False  # the other mark, or a space, separates thousands

    def split(self, line: str) -> list[str]:
        """Return a line's cells, without the empty ones at its end."""
        line = line.rstrip(" \t,;")
        if self.separator is None or '"' not in line:
            cells = line.split(self.separator)
        else:
            try:
                cells = next(csv.reader([line], delimiter=self.separator[0], skipinitialspace=True))
            except csv.Error:
                cells = [line]
        cells = [cell.strip(" \t\"'") for cell in cells]
        while len(cells) > 1 and not cells[-1]:
            cells.pop()
        return cells

    def number(self, cell: str) -> complex | None:
        """Return a cell's value, or None if it is not a number."""
        if self.grouped:
            mark = "," if self.decimal == "." else "."
            cell = _GROUPED[mark].sub(lambda match: match[0].replace(mark, ""), cell)
            cell = _SPACED_THOUSANDS.sub(lambda match: re.sub(r"\D", "", match[0]), cell)
        if self.decimal == ",":
            if "." in cell:
                return None
            cell = cell.replace(",", ".")
        if "_" in cell or cell in ("i", "j", "I", "J"):
            return None
        if ("(" in cell or ")" in cell) and not cell.endswith("j)"):
            if ACCOUNTING.fullmatch(cell):
                cell = "-" + cell[1:-1]
            elif cell.count("(") != cell.count(")") and not is_imaginary(cell):
                return None
        elif cell[-1:] == "-" and cell[:-1].replace(".", "").isdigit():
            cell = "-" + cell[:-1]
        cell = cell.strip("()").replace("+-", "-")
        try:
            return complex(cell[:-1] + "j" if cell[-1:] == "i" else cell)
        except ValueError:
            pass
        cell = re.sub(r" ?\*?[ij]$", "j", cell.lower().replace("d", "e"))
        if re.match(r"[+-]?[\d.]", cell):
            cell = _UNIT_FIRST.sub(r"\1\2j", cell)
        try:
            return complex(cell)
        except ValueError:
            return None


def is_imaginary(cell: str) -> bool:
    """Say whether a cell is written with an imaginary part."""
    return _IMAGINARY.search(cell) is not None


def tidy(text: str) -> str:
    """Make each complex number one word, as in 1+2j, and remove typography and brackets."""
    text = _COLOUR.sub("", text if text.isascii() else text.translate(_FULL_WIDTH))
    for old, new in {**_TYPOGRAPHY, "[": "", "]": ""}.items():
        text = text.replace(old, new)
    if "(" in text:
        text = _ROW_IN_BRACKETS.sub(r"\1", text)
        if _TUPLE.search(text) and _has_tuples(text):
            text = _TUPLE.sub(r"\1+\2j", text)
    return _SPACED_SIGN.sub(r"\1\2", text) if " " in text else text


def _has_tuples(text: str) -> bool:
    """Tell (1,2) as Octave and C++ write 1+2j from (1,2) as a spreadsheet writes -1.2.

    The first has signs within the brackets, or else fills its lines evenly, with no 1,2 outside.
    """
    if any(part[0] == "-" for match in _TUPLE.finditer(text) for part in match.groups()):
        return True
    lines = [line for line in text.split("\n") if _TUPLE.search(line)]
    uneven = len({len(_TUPLE.findall(line)) for line in lines}) > 1
    return not uneven and not any(re.search(r"\d,\d", _TUPLE.sub("()", line)) for line in lines)


def check_brackets(name: str, cells: Iterable[tuple[int, str]]) -> None:
    """Refuse (0.79) beside a minus sign, since it then may or may not be negative."""
    bracketed = signed = None
    for line, cell in cells:
        bracketed = bracketed or (ACCOUNTING.fullmatch(cell) and f"{cell} on line {line}")
        signed = signed or (cell.lstrip("(").startswith("-") and f"{cell} on line {line}")
        if bracketed and signed:
            raise InputError(
                f"{name} has {bracketed}, as spreadsheets write a negative number, but also "
                f"{signed}. Remove the brackets, and give each negative number a minus sign."
            )


def find_dialect(name: str, lines: list[str], decimal: str | None) -> Dialect:
    """Return the best dialect, unless its decimal mark is in doubt."""
    best = best_dialect(lines, decimal)
    if decimal is None:
        fix = "Name the decimal mark with --decimal point or --decimal comma."
        refuse_ambiguous_mark(name, lines, best, fix)
    return best


def best_dialect(lines: list[str], decimal: str | None) -> Dialect:
    """Return the dialect in which most cells of the last lines are numbers."""
    probe = [line[:4000] for line in lines[-_PROBE_LINES:]]
    text = "\n".join(line.rstrip(" \t,;") for line in probe)
    separators = [s for s in (";", "\t", "|", ", ", ",") if s in text]
    marks = {None: ".,", "point": ".", "comma": ","}[decimal]
    dialects = [
        Dialect(separator, mark, grouped)
        for grouped in (False, True)
        for separator in (*separators, None)
        for mark in marks
    ]

    def share(dialect: Dialect) -> float:
        numbers = 0.0
        for line in probe:
            cells = [cell for cell in dialect.split(line) if cell]
            numbers += len(cells) and sum(dialect.number(c) is not None for c in cells) / len(cells)
        return numbers

    return max(dialects, key=share)


def refuse_ambiguous_mark(name: str, lines: list[str], dialect: Dialect, fix: str) -> None:
    """Refuse whole numbers among which 1,234 could be one too."""
    marked, plain = None, False
    for line in lines:
        for cell in dialect.split(line):
            if dialect.grouped or dialect.number(cell) is None:
                continue
            for digits in re.findall(r"[\d.,]+(?:[eE])?", cell):
                if _GROUPED[dialect.decimal].fullmatch(digits):
                    marked = digits
                elif digits.isdigit() and len(digits) < 4:
                    plain = plain or digits != "0"
                else:
                    return
    if marked and plain:
        raise InputError(f"In {name}, {marked} could be a decimal or a number of thousands. {fix}")
