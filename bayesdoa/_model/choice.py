"""The choice of model: a built-in form with its priors, or a user's own NumPyro function."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

from bayesdoa._model.describe import describe
from bayesdoa._model.priors import Form, Priors, check_form, gamma_priors, stated
from bayesdoa._util.errors import InputError, positive_number, whole_number
from bayesdoa._util.files import PathLike, run_python

SIGNATURE = "f(array, y, *, sources, sector)"


@dataclass(frozen=True)
class Model:
    """A choice of model, and its priors.

    Args:
        form: "grid" for the hierarchy of Chen et al. (2018), "source" for continuous directions,
            None for the method's own default, or a NumPyro model ``f(array, y, *, sources,
            sector)`` that samples the site "direction".
        priors: The priors and parts to replace. A function takes only the one on the count.
        step: Grid only: the cell width in degrees. The default follows the beamwidth.
        centred: Grid only: expand the steering vector about the middle of the array, which
            quarters the Taylor error. False expands about element 0, as the paper does.
        misfit: τ, which divides the log likelihood. 1 gives the exact posterior. By default τ is
            measured from what the model leaves unexplained, except on the grid, where it is 1.
        start: A function only: values of some of its sites, by name, for one more start.
        starts: A function only: how many starts are drawn from its priors. The default is 8, or
            none on a wide band.
    """

    form: Form | Callable[..., Any] | None = None
    priors: Priors = field(default_factory=Priors)
    step: float | None = None
    centred: bool = True
    misfit: float | None = None
    start: Mapping[str, Any] | None = field(default=None, hash=False)
    starts: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.priors, Priors):
            raise InputError(f"A model's priors must be bd.Priors(...), not {self.priors!r}.")
        if callable(self.form):
            _check_function(self.form, self.priors)
        elif self.form in ("grid", "source"):
            check_form(self.priors, self.form)
        elif self.form is not None:
            raise InputError(
                f'The form of a model is "grid", "source" or a function {SIGNATURE}, not '
                f"{self.form!r}."
            )
        if self.step is not None:
            positive_number("The grid step", self.step)
        if self.form != "grid" and (self.step is not None or not self.centred):
            raise InputError('step and centred describe a grid. Pass Model("grid", ...).')
        if self.misfit is not None and positive_number("The misfit", self.misfit) < 1:
            raise InputError(
                f"A misfit of {self.misfit:g} would count the data more than once. Give 1 or more."
            )
        if self.misfit is not None and self.priors.misfit is not None:
            raise InputError("The misfit is fixed, so its prior would be ignored. Leave one out.")
        if not callable(self.form) and (self.start is not None or self.starts is not None):
            raise InputError(
                "start and starts are for a model function. A built-in model finds its own starts."
            )
        if self.start is not None and not isinstance(self.start, Mapping):
            raise InputError(f'start must be a dict such as {{"phase": 0.5}}, not {self.start!r}.')
        if self.starts is not None:
            whole_number("starts", self.starts, 0, 10_000)

    @staticmethod
    def paper() -> Model:
        """Return the model as Chen et al. print it: Gamma(1.001, 0.001) on α, ι and ϑ."""
        return _paper()


# Every way in which the argument ``model`` can be given.
ModelLike: TypeAlias = Model | Priors | Callable[..., Any] | PathLike

_DEFAULTS = {"grid": Model("grid"), "source": Model("source")}


@cache
def _paper() -> Model:
    return Model("grid", gamma_priors(1e-3), centred=False)


def form_name(model: Model) -> str:
    """Return "grid", "source", or the name of the user's function."""
    return describe(model.form) if callable(model.form) else str(model.form)


def model_for(method: str, given: Model | None, forms: tuple[Form, ...]) -> Model:
    """Settle the form of a model. ``forms`` are those that the method serves, its default first.

    A method that serves the source model serves a user's function too.
    """
    if given is None:
        return _DEFAULTS[forms[0]]
    if given.form is None:
        return replace(given, form=forms[0])
    form = "source" if callable(given.form) else given.form
    if form not in forms:
        what = f"the function {form_name(given)}" if callable(given.form) else f"a {form} model"
        raise InputError(
            f"{method} runs on the {forms[0]} model, and cannot serve {what}. "
            f"Use {'dfsmc' if form == 'grid' else 'refined'}, svi, nuts or smc."
        )
    return given


def resolve_model(model: ModelLike) -> Model:
    """Return the `Model` that an argument of `estimate` stands for."""
    if isinstance(model, Model):
        return model
    if isinstance(model, Priors):
        return Model(priors=model)
    if callable(model):
        return Model(model)
    if not isinstance(model, str | os.PathLike):
        raise InputError(
            'The model must be bd.Priors, bd.Model, a NumPyro function, "grid", "source" or a '
            f"file, not {model!r}."
        )
    if model in ("grid", "source"):
        return Model("grid" if model == "grid" else "source")
    return resolve_model(_run_file(Path(model)))


def _run_file(path: Path) -> ModelLike:
    if not path.is_file():
        raise InputError(f'There is no model file {path}. Give a .py file, "grid" or "source".')
    model = run_python(path).get("model")
    if not (isinstance(model, Model | Priors) or callable(model)):
        raise InputError(
            f"{path} must set `model = bd.Priors(...)` or `model = bd.Model(...)`, or define a "
            "NumPyro function named `model`."
        )
    return model


def _check_function(function: Callable[..., Any], priors: Priors) -> None:
    try:
        signature = inspect.signature(function)
        wide = dict.fromkeys({"frequencies"} & signature.parameters.keys())
        signature.bind("array", "y", sources=1, sector=(0, 1), **wide)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A model function is called as {SIGNATURE}, and {describe(function)} cannot be: "
            f"{error}."
        ) from None
    if ignored := [name for name in stated(priors) if name != "count"]:
        raise InputError(
            "A model function states its own priors, so it would ignore those on "
            f"{', '.join(ignored)}. Sample them in the function."
        )
