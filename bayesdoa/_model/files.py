"""Accept a model in any of the ways that it can be given, a Python file among them."""

import os
import runpy
import traceback
from pathlib import Path

from bayesdoa._errors import InputError
from bayesdoa._files import PathLike
from bayesdoa._model.priors import Model, Priors


def resolve_model(model: Model | Priors | PathLike) -> Model:
    """Return the `Model` that an argument of `estimate` stands for."""
    if isinstance(model, Model):
        return model
    if isinstance(model, Priors):
        return Model(priors=model)
    if model in ("grid", "source"):
        return Model("grid" if model == "grid" else "source")
    if not isinstance(model, str | os.PathLike):
        raise InputError(
            f'The model must be bd.Priors, bd.Model, "grid", "source" or a file, not {model!r}.'
        )
    return resolve_model(_run_file(Path(model)))


def _run_file(path: Path) -> Model | Priors:
    if not path.is_file():
        raise InputError(f'There is no model file {path}. Give a .py file, "grid" or "source".')
    try:
        names = runpy.run_path(str(path))
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        where = f" at line {lines[-1]}" if lines else ""
        raise InputError(
            f"The model file {path} failed{where}: {type(error).__name__}: {error}"
        ) from error
    if not isinstance(names.get("model"), Model | Priors):
        raise InputError(f"{path} must set `model = bd.Priors(...)` or `model = bd.Model(...)`.")
    return names["model"]
