"""From a receiver's samples to the covariance that inference uses, with a record of each step."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from bayesdoa._arrays.angles import Complexes
from bayesdoa._arrays.base import Array
from bayesdoa._data import loudness
from bayesdoa._data.constant import DC, check_dc, judge_constant, may_have_mean
from bayesdoa._data.eigen import Eigen
from bayesdoa._data.image import image_share
from bayesdoa._data.independence import scatter
from bayesdoa._data.moments import Stream
from bayesdoa._data.observations import (
    Covariance,
    Observations,
    checked_stream,
    from_covariance,
    from_stream,
)
from bayesdoa._data.phase_jumps import find_jumps
from bayesdoa._data.quantisation import find_quantisation
from bayesdoa._util.errors import InputError
from bayesdoa._util.findings import Finding
from bayesdoa._util.notices import Notice

# What is done beyond DC: nothing; measuring the independent snapshots; or mending the data too.
Care = Literal["none", "measure", "mend"]


def condition(
    y: Any, array: Array, response: Complexes | None = None, dc: DC = "auto", care: Care = "none"
) -> Observations:
    """Check snapshots or a `Covariance`. Clean samples pass unchanged, and are read only once."""
    check_dc(dc)
    if isinstance(y, Covariance):
        if dc == "remove":
            raise InputError(
                "A covariance does not hold the mean, so DC cannot be removed from it. Give the "
                "snapshots, or remove it before you form the covariance."
            )
        return from_covariance(y, array.sensors)
    stream = checked_stream(y, array.sensors)
    recorded, findings, warnings = stream.length, list[Finding](), list[Notice]()
    data = from_stream(stream)

    def check_phases() -> bool:
        nonlocal stream, data
        if (jumps := find_jumps(stream, data.eigen, array, response, care == "mend")) is None:
            return False
        findings.extend(jumps.findings)
        warnings.extend(jumps.warnings)
        if jumps.repaired is not None:
            data = from_stream(stream := jumps.repaired)
        return True

    # Jumps would make a still source look like an offset, and an offset can hide the jumps.
    has_jumps = check_phases()
    if dc == "remove" or (dc == "auto" and may_have_mean(stream.moments, data.eigen)):
        moments = stream.moments
        # Distortion products would count as signals, and an offset could pass for their mean.
        if (coarse := find_quantisation(moments, data)) and coarse.covariance is not None:
            moments = replace(moments, covariance=coarse.covariance * data.scale)
        remove, finding, warning = judge_constant(moments, array, response, dc)
        if finding is not None:
            findings.append(finding)
        if warning is not None:
            warnings.append(warning)
        if remove:
            mean = stream.moments.mean[:, None]
            data = from_stream(stream := stream.changed(lambda y, _: y - mean))
            if not has_jumps:
                check_phases()
    is_impulsive = False
    if care == "mend":
        burst, is_impulsive = _burst_or_impulses(stream)
        if burst is not None:
            template = "the signal comes in bursts, so only the {samples} loud samples were used"
            findings.append(Finding("burst", "burst", template, {"samples": burst.length}))
            data = from_stream(stream := burst)
    if (coarse := find_quantisation(stream.moments, data)) is not None:
        warnings += coarse.warnings(is_applied=care == "mend")
    if care == "none":
        return _annotated(data, findings, warnings)

    # The distortion of coarse samples would pass for impulses or an image, so those steps are off.
    if weighed := is_impulsive and coarse is None:
        template = "the noise is impulsive, so loud snapshots were given less weight"
        findings.append(Finding("impulsive-noise", "impulses", template))
        weights = loudness.student_weights(stream.moments)
        stream = stream.changed(lambda y, _: y * np.sqrt(weights(y)))
        data = replace(from_stream(stream), samples=data.samples)
    ratio = scatter(stream.moments, data.eigen)
    # Weights estimated from the data make the covariance a little less certain than a plain mean.
    independent = stream.length / max(ratio, 1 + weighed / (stream.sensors + 2))
    if care == "mend" and coarse is None:
        if (share := image_share(stream.moments.excerpt, stream.length / ratio)) is not None:
            rejection_db = -10 * float(np.log10(np.mean(np.abs(share) ** 2)))
            template = "an I/Q image, {rejection_db:.0f} dB down, was removed"
            findings.append(Finding("iq-image", "image", template, {"rejection_db": rejection_db}))
            mended = from_stream(stream.changed(lambda y, _: y - share[:, None] * y.conj()))
            data = replace(mended, samples=data.samples) if weighed else mended
    elif care == "mend" and coarse is not None and coarse.covariance is not None:
        findings.append(coarse.finding())
        data, independent = coarse.applied(data), independent / coarse.inflation

    snapshots = max(round(independent), min(stream.length, stream.sensors + 2))
    if ratio > 1:
        template = "the {used} snapshots count as {effective} independent ones"
        counts = {"used": stream.length, "effective": snapshots}
        findings.append(Finding("dependent-snapshots", "snapshots", template, counts))
    if snapshots == recorded == data.snapshots:
        return _annotated(data, findings, warnings)
    return _annotated(replace(data, snapshots=snapshots, recorded=recorded), findings, warnings)


def _annotated(data: Observations, findings: list[Finding], warnings: list[Notice]) -> Observations:
    if not (findings or warnings):
        return data  # Clean data keeps its cached eigendecomposition.
    return replace(data, findings=tuple(findings), warnings=tuple(warnings))


def _burst_or_impulses(stream: Stream) -> tuple[Stream | None, bool]:
    """Return the loud samples if they alone hold signal, and whether the noise is impulsive."""
    bins = loudness.loud_bins(stream.moments)
    if bins is not None and bins.any():
        loud, whole = loudness.select(stream, bins), stream.moments
        quiet = (whole.grams.sum(axis=0) - loud.moments.grams.sum(axis=0)) / whole.scale
        rest = stream.length - loud.length
        silent = quiet.diagonal().real.max() < 1e-12 * stream.length
        if silent or loudness.is_directional(loud.moments.excerpt / whole.scale**0.5, quiet / rest):
            # A steady source would lose most of its samples to the burst's choice.
            return (loud if silent or not _holds_signal(quiet, rest) else None), False
    return None, loudness.has_impulses(stream.moments)


def _holds_signal(gram: Complexes, snapshots: int) -> bool:
    weight = np.maximum(gram.diagonal().real, 1e-200) ** -0.5
    return Eigen.of(weight[:, None] * gram * weight, snapshots).rank > 0
