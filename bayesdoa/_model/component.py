"""What all the components of a model share.

The covariance of a snapshot is Σ = Σ_kl P_kl h_k h_lᴴ + σ² Q, with h = diag(g) C a. A `Source`
gives a, a `Coupling` C, `Gains` g and a `Noise` Q. Each is one JAX function, `sample`, of the
NumPyro sites that it draws. A user's component needs no more. A built-in one is also a `BuiltIn`.
"""

from __future__ import annotations

from abc import ABC
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

from bayesdoa._model.spike_and_slab import SpikeAndSlab
from bayesdoa._util.deferred import jnp
from bayesdoa._util.errors import InputError


class Component(ABC):
    """One factor of the model, with its prior."""

    kind: ClassVar[str]  # its name in results; a subclass's default is its own name

    def __init_subclass__(cls) -> None:
        if "kind" not in vars(cls):
            cls.kind = cls.__name__.lower()

    def _variants(self) -> tuple[Any, ...]:
        """Return the fully specified components that this one stands for."""
        return (self,)


class Slot(NamedTuple):
    """A place in the model for a component, and the ways in which a user can fill it."""

    name: str
    base: type
    named: Mapping[str, Any]  # the built-in components, the plain one first
    from_prior: Callable[[Any], Any]  # the component that a bare prior stands for

    @property
    def plain(self) -> Any:
        return next(iter(self.named.values()))

    def candidates(self, given: Any) -> tuple[Any, ...]:
        """Return the components, one of which is present, that a field of `Priors` stands for."""
        if given is None or self.optional(given):
            return ()
        listed = given if isinstance(given, tuple) else (given,)
        if not listed:
            raise InputError(
                f'The list for {self.name} is empty. For the plain model, pass "{self.plain.kind}".'
            )
        return tuple(variant for item in listed for variant in self._component(item)._variants())

    def optional(self, given: Any) -> tuple[SpikeAndSlab, ...]:
        """Return the priors of a field whose components may each be absent."""
        listed = given if isinstance(given, tuple) else (given,)
        found = tuple(item for item in listed if isinstance(item, SpikeAndSlab))
        if found and len(found) < len(listed):
            raise InputError(
                f"The list for {self.name} mixes SpikeAndSlab with other items. Give either "
                "components, of which one is present, or SpikeAndSlab priors alone."
            )
        return found

    def variants(self, prior: SpikeAndSlab) -> tuple[Any, ...]:
        """Return the components of a slab."""
        return self.candidates(prior.variants)

    def _component(self, item: Any) -> Any:
        if isinstance(item, self.base):
            return item
        if isinstance(item, str) and item in self.named:
            return self.named[item]
        if callable(item) and not isinstance(item, type):
            return self.from_prior(item)
        raise InputError(
            f"{item!r} is not a {self.name} model. Give one of {', '.join(self.named)}, an "
            f"instance of bd.{self.base.__name__}, a prior, or a list of them."
        )


def checked(component: Component, value: Any, *shapes: tuple[int | None, ...]) -> Any:
    """Return what a component's `sample` gave, if it has one of these shapes. None is any size."""
    own = None if value is None else jnp.shape(value)
    for shape in shapes:
        if own is not None and len(own) == len(shape):  # noqa: SIM102
            if all(size in (None, given) for size, given in zip(shape, own, strict=True)):
                return jnp.asarray(value)
    wanted = " or ".join(str(shape).replace("None", "any") for shape in shapes)
    raise InputError(
        f"{type(component).__name__}.sample gave {'nothing' if own is None else f'shape {own}'}. "
        f"For this array it must return shape {wanted}."
    )
