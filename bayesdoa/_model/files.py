"""Accept a model in any of the ways that it can be given, a Python file among them."""

import os
from pathlib import Path

from bayesdoa._errors import InputError
from bayesdoa._files import PathLike, run_python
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
    names = run_python(path)
    if not isinstance(names.get("model"), Model | Priors):
        raise InputError(f"{path} must set `model = bd.Priors(...)` or `model = bd.Model(...)`.")
    return names["model"]
