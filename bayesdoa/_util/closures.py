"""What a Python function reads from outside its arguments.

Two functions with the same code behave alike only if these values are alike too.
"""

import dis
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from types import CellType, CodeType, FunctionType
from typing import Any


def captured(function: FunctionType) -> dict[str, Any]:
    """Return the globals and closure cells that a function reads, and its defaults.

    Each key is the variable's name after its scope, as in "global:scale".
    """
    code, known = function.__code__, function.__globals__
    values = {f"global:{name}": known[name] for name in _globals_read(code) if name in known}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # A cell is empty until its variable is assigned.
            values[f"cell:{name}"] = cell.cell_contents
    defaults = {
        "default:positional": function.__defaults__,
        "default:named": function.__kwdefaults__,
    }
    return values | {name: value for name, value in defaults.items() if value}


def with_captured(function: FunctionType, values: dict[str, Any]) -> FunctionType:
    """Return a copy of a function that reads these values, keyed as `captured` keys them."""
    code, prefix = function.__code__, "global:"
    names = {key.removeprefix(prefix): values[key] for key in values if key.startswith(prefix)}
    cells = tuple(
        CellType(values[f"cell:{name}"]) if f"cell:{name}" in values else cell
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True)
    )
    defaults = values.get("default:positional")
    copy = FunctionType(code, function.__globals__ | names, function.__name__, defaults, cells)
    copy.__kwdefaults__ = values.get("default:named")
    copy.__dict__.update(function.__dict__)
    return copy


@lru_cache(maxsize=256)
def _globals_read(code: CodeType) -> tuple[str, ...]:
    def read(block: CodeType) -> Iterator[str]:
        for step in dis.get_instructions(block):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                yield step.argval
            elif isinstance(step.argval, CodeType):
                yield from read(step.argval)

    return tuple(sorted(set(read(code))))
