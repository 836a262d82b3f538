"""`locate`, and what it warns of."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from bayesdoa._locate.fix import Fix
from bayesdoa._locate.ground import ground_of
from bayesdoa._locate.likelihood import PlaceLikelihood
from bayesdoa._locate.posterior import PlacePosterior
from bayesdoa._locate.prior import place_prior
from bayesdoa._locate.sightings import sighting_of
from bayesdoa._locate.station import Station
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import Notice
from bayesdoa._util.threads import one_blas_thread

_LOOSE = 0.2  # A place whose sd is this share of its distance has no range to speak of.
_MOST_NAMED = 12


def locate(
    fits: Iterable[Any],
    stations: Iterable[Station],
    height: float | tuple[float, float] | None = None,
    region: tuple[tuple[float, float], tuple[float, float]] | None = None,
) -> Fix:
    """Find where a source is, from what was heard at several places.

    Args:
        fits: For each station: a `Fit`, a direction in degrees, or a pair of a direction and its
            standard deviation. A direction counts from the station's heading, so with none it is
            a compass bearing.
        stations: Where each was taken. A receiver that moves is a station for each recording.
        height: The source's, in metres, or a range to estimate it in. By default it is estimated
            if some fit has elevations, and is otherwise level with the stations.
        region: Where the source must be: the ends of east and of north, as in ((0, 8), (0, 5)).
            On the earth, those of latitude and of longitude.
    """
    heard, stations = _listed("fits", fits), _listed("stations", stations)
    if not all(isinstance(each, Station) for each in stations):
        raise InputError("Each station must be a bd.Station, as in bd.Station((east, north)).")
    if len(heard) != len(stations) or not heard:
        raise InputError(
            f"There are {len(heard)} fits or bearings, and {len(stations)} stations. Give one of "
            "each for every recording."
        )
    with one_blas_thread():
        sightings = [sighting_of(each, index) for index, each in enumerate(heard)]
        if not any(each.lobes or each.curve for each in sightings):
            raise InputError("No fit has a source, so there is nothing to locate.")
        likelihood = PlaceLikelihood(sightings, stations, ground_of(stations))
        posterior = PlacePosterior(likelihood, place_prior(likelihood, height, region))
        doubts = likelihood.doubts(posterior.peaks[0].probes)
    has_height = height is not None or posterior.prior.dimensions == 3
    fix = Fix(posterior, stations, doubts.wild, has_height)
    fix.warnings += _about_stations(fix, doubts.understated) + _about_the_place(fix)
    return fix


def _listed(what: str, given: Any) -> list[Any]:
    if isinstance(given, str | dict) or not isinstance(given, Iterable):
        raise InputError(f"The {what} must be a list, with one for each recording.")
    return list(given)


def _about_stations(fix: Fix, understated: float) -> list[Notice]:
    warnings, sightings = [], fix._posterior.likelihood.sightings
    if silent := [index for index, each in enumerate(sightings) if not each.lobes]:
        text = f"No clear source was heard at {_named(fix, silent)}, which adds little or nothing."
        warnings.append(Notice("no-direction", text))
    if wild := np.flatnonzero(fix.outlier_probabilities > 0.5).tolist():
        warnings.append(
            Notice(
                "station-disagrees",
                f"What was heard at {_named(fix, wild)} disagrees with the rest, and counts for "
                "little. It may be an echo or another source. Check the heading too, and which way "
                "the azimuth grows.",
            )
        )
    if understated > 0.5:
        warnings.append(
            Notice(
                "bearings-scatter",
                "The bearings miss each other by more than their own errors allow, as with echoes "
                "or errors of heading. The region has been widened to suit.",
            )
        )
    return warnings


def _about_the_place(fix: Fix) -> list[Notice]:
    posterior, warnings = fix._posterior, []
    best, prior = posterior.peaks[0], posterior.prior
    sd = math.sqrt(np.linalg.eigvalsh(best.covariance)[-1])
    distances = np.linalg.norm(posterior.likelihood.places.T - best.place, axis=1)
    if sd > _LOOSE * distances.mean():
        warnings.append(
            Notice(
                "unfixed-range",
                "The bearings do not fix the range: they are nearly parallel, do not cross, or are "
                "too vague. Trust the region, and not the point. Add a station to one side.",
            )
        )
    if fix.alternatives:
        others = "; ".join(
            f"{fix._in_words(each.position)} ({each.probability:.0%})" for each in fix.alternatives
        )
        text = f"Another place fits too: {others}. Add a station, or give a region."
        warnings.append(Notice("several-places", text))
    clearance = np.abs(prior.bounds - best.place[:, None]).min(axis=1)
    if (prior.is_bounded & (clearance < 1.5 * np.sqrt(best.covariance.diagonal()))).any():
        text = "The place is at the edge of the region or heights given, and may lie beyond."
        warnings.append(Notice("at-edge", text))
    return warnings


def _named(fix: Fix, indices: list[int]) -> str:
    names, more = [fix._names[n] for n in indices[:_MOST_NAMED]], len(indices) - _MOST_NAMED
    listed = ", ".join(names) + f" and {more} more" * (more > 0)
    return f"station{'s' * (len(indices) > 1)} {listed}"
