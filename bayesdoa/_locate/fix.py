"""What `locate` returns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayesdoa._arrays.angles import Floats
from bayesdoa._locate.ground import Earth
from bayesdoa._locate.posterior import PlacePosterior
from bayesdoa._locate.station import Station, coordinates
from bayesdoa._results.fit import JSON_VERSION, check_probability
from bayesdoa._results.tables import Report
from bayesdoa._util.notices import Notice, warnings_to_json
from bayesdoa._util.text import strict_json

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataTree

_NOTABLE = 0.05  # the probability from which another place is listed


class Place(NamedTuple):
    """Another place that fits."""

    position: Floats
    probability: float


class Fix:
    """Where a source is, and how sure that is.

    Attributes:
        position: In the stations' own terms: metres east and north, or latitude and longitude.
            The height follows, if it was given or estimated.
        covariance: Of that peak, in square metres east, north and any height. A region need not
            be an ellipse, so prefer `contains`.
        probability: That the source is at this peak, and not at another.
        alternatives: Other places, likeliest first, each with a `position` and a `probability`.
        stations: As they were given.
        outlier_probabilities: For each station, the chance that it did not hear this source.
        warnings: Each is text, with a `kind`.
    """

    def __init__(
        self, posterior: PlacePosterior, stations: Sequence[Station], wild: Floats, has_height: bool
    ) -> None:
        self._posterior, self._ground, size = posterior, posterior.likelihood.ground, 2 + has_height
        best, *others = posterior.peaks
        turn = self._ground.turn(best.place)
        self.position = self._ground.position(best.place[:size])
        self.covariance = (turn.T @ best.covariance @ turn)[:size, :size]
        self.probability = best.probability
        self.alternatives = [
            Place(self._ground.position(peak.place[:size]), peak.probability)
            for peak in others
            if peak.probability >= _NOTABLE
        ]
        self.stations, self.outlier_probabilities = list(stations), wild
        self.warnings = list[Notice]()
        self._names = [
            str(n if each.name is None else each.name) for n, each in enumerate(stations)
        ]

    def contains(self, point: ArrayLike, probability: float = 0.95) -> bool:
        """Tell whether a point lies in the smallest region that has this probability.

        The point is in the terms of `position`. Its height counts only if the height was
        estimated. Without one, the region is taken as seen from above.
        """
        position, posterior = coordinates("The point", point), self._posterior
        place = np.append(self._ground.place(position), position[2:])[:, None]
        level = posterior.cells.level(check_probability(probability))
        if len(place) == posterior.prior.dimensions == 3:
            return bool(posterior.log_density(place)[0] >= level)
        return bool(posterior.from_above(place[:2], probability)[0] >= level)

    def plot(self, ax: Axes | None = None, *, truth: ArrayLike | None = None) -> Axes:
        """Draw a map of the stations, their beams and the 95% region. North is up.

        Without ``ax``, the new figure also has a close-up of the region.
        """
        from bayesdoa._locate.plot import plot_fix

        return plot_fix(self, ax, truth)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as strict JSON types: what ``--json`` prints."""
        stations = zip(self._names, self.stations, self.outlier_probabilities, strict=True)
        return strict_json(
            {
                "format_version": JSON_VERSION,
                "coordinates": self._coordinates,
                "position": self.position,
                "covariance_m2": self.covariance,
                "probability": self.probability,
                "alternatives": [each._asdict() for each in self.alternatives],
                "stations": [
                    {"name": name, "position": each.position, "outlier_probability": chance}
                    for name, each, chance in stations
                ],
                **warnings_to_json(self.warnings),
            }
        )

    def to_geojson(self, probability: float = 0.95) -> dict[str, Any]:
        """Return the place, its region, the stations and their bearings as a FeatureCollection.

        The stations must be on the earth.
        """
        from bayesdoa._locate.geojson import feature_collection

        return feature_collection(self, check_probability(probability))

    def model(self, place: Any = None, heading_error: Any = None) -> None:
        """The model, as a NumPyro function. Each argument is the prior on the site of its name.

        Args:
            place: A distribution of metres east and north, and of the height if that is
                estimated. On the earth, east and north count from `position`.
            heading_error: A distribution of the degrees that must be added to a heading. With an
                entry for each station, each has its own error. With one entry they share it, as
                the recordings of one moving receiver do. By default there is none.
        """
        from bayesdoa._locate.model import place_model

        place_model(self, place, heading_error)

    def sample(
        self, place: Any = None, heading_error: Any = None, *, draws: int = 1000, seed: int = 0
    ) -> DataTree:
        """Run four chains of NUTS on `model` from `position`, and return them for ArviZ."""
        from bayesdoa._locate.model import sample_places

        return sample_places(self, place, heading_error, draws, seed)

    def __repr__(self) -> str:
        return self._report().text(self.warnings)

    def _repr_html_(self) -> str:
        return self._report().html(self.warnings)

    @property
    def _is_on_earth(self) -> bool:
        return isinstance(self._ground, Earth)

    @property
    def _coordinates(self) -> list[str]:
        level = ["latitude_deg", "longitude_deg"] if self._is_on_earth else ["east_m", "north_m"]
        return [*level, "height_m"][: len(self.position)]

    def _in_words(self, position: Floats) -> str:
        """Give a position with the digits that its error deserves."""
        sd = np.sqrt(self.covariance.diagonal()[:2].min())
        digits = int(np.clip(1 - np.floor(np.log10(sd)), 0, 6))
        height = "".join(f", height {each:.{digits}f} m" for each in position[2:])
        if not self._is_on_earth:
            return f"east {position[0]:.{digits}f} m, north {position[1]:.{digits}f} m{height}"
        north, east = (f"{each:.{digits + 5}f}°" for each in position[:2])
        return f"latitude {north}, longitude {east}{height}"

    def _report(self) -> Report:
        variances, axes = np.linalg.eigh(self.covariance[:2, :2])
        short, long = (_metres(each) for each in np.sqrt(variances))
        along = np.rad2deg(np.arctan2(*axes[:, 1])) % 180
        notes = [f"standard deviation: {long} along the bearing {along:.0f}°, and {short} across"]
        if self._posterior.prior.dimensions == 3:
            notes[0] += f"; {_metres(np.sqrt(self.covariance[2, 2]))} in height"
        count = len(self.stations)
        title = f"{self._in_words(self.position)}, from {count} station{'s' * (count != 1)}"
        return Report(title + f" ({self.probability:.0%})" * bool(self.alternatives), [], notes)


def _metres(length: float) -> str:
    return f"{length:.0f} m" if length >= 10 else f"{length:.2g} m"
