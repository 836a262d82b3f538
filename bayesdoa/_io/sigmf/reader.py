"""SigMF recordings, collections and archives, with the geometry of the spatial extension.

The sigmf package interprets the metadata. The samples are read here, because it maps whole
files into memory.
"""

import hashlib
import json
import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from sigmf import SigMFFile
from sigmf.sigmffile import dtype_info, get_sigmf_filenames

from bayesdoa._data.source import Block, Source
from bayesdoa._io.binary import decode_iq, decode_real, parsing, read_runs
from bayesdoa._io.options import Options
from bayesdoa._io.radio.raw import check_sample_type
from bayesdoa._io.sigmf.archive import Archive, Extent, Folder
from bayesdoa._io.sigmf.captures import (
    CALIBRATION,
    GEOMETRY,
    Capture,
    clock_warnings,
    sample_indices,
    with_captures,
)
from bayesdoa._io.stack import natural_order, order_warnings, stack
from bayesdoa._util.errors import (
    MAX_SENSORS,
    InputError,
    positive_number,
    whole_number,
)
from bayesdoa._util.notices import Notice

_DATATYPE = re.compile(r"[cr](f32|f64|[iu](8|16|32))(_[lb]e)?")
_CHECKSUM_BYTES = 2**26  # Hashing a larger dataset would take longer than estimating from it.


@dataclass(frozen=True)
class _Stream:
    """One recording, which holds one or more of the channels."""

    source: Source  # without segments, whose geometry depends on the other recordings
    index: int | None  # of its first channel in the array
    elements: int | None  # in the whole array
    captures: list[Capture]


def read_sigmf(paths: Sequence[Path], options: Options) -> Source:
    """Open a recording, a collection or an archive, or several that each hold some channels."""
    name = str(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
    with parsing(name, "valid SigMF"):
        opened = [_open(path) for path in paths]
        streams = [stream for found, _ in opened for stream in found]
        geometry = next((geometry for _, geometry in opened if geometry), None)
        indexed = _check_indices(name, streams)
        if indexed:
            streams.sort(key=lambda stream: stream.index or 0)
        *firsts, total = accumulate((stream.source.channels for stream in streams), initial=0)
        sources = [
            with_captures(stream.source, stream.captures, geometry, first, total)
            for stream, first in zip(streams, firsts, strict=True)
        ]
        source = stack(sources)
    warnings = [*source.warnings, *clock_warnings(name, sources)]
    warnings += [] if indexed else order_warnings(paths, options)
    start, stop, segments = options.start or 0, options.stop or source.length, source.segments
    if {s.skip for s in segments if s.start < stop and s.stop > start} == {CALIBRATION}:
        warnings.append(
            Notice(
                "calibration-signal", f"These samples of {name} are marked as a calibration signal."
            )
        )
        segments = [s._replace(skip=None) if s.skip == CALIBRATION else s for s in segments]
    return replace(source, name=name, segments=segments, warnings=warnings)


def _open(path: Path) -> tuple[list[_Stream], Any]:
    """Return the recordings that a path stands for, and their collection's geometry."""
    if path.suffix == ".sigmf-collection":
        return _collection(Folder(), path)
    if path.suffix in (".sigmf-meta", ".sigmf-data"):
        return [_recording(Folder(), path.with_suffix(".sigmf-meta"))], None
    archive = Archive(path)
    names = sorted(archive.members, key=natural_order)
    if collections := [name for name in names if name.suffix == ".sigmf-collection"]:
        if len(collections) == 1:
            return _collection(archive, collections[0])
    else:
        streams = [_recording(archive, name) for name in names if name.suffix == ".sigmf-meta"]
        if len(streams) == 1 or (
            streams and len({s.index for s in streams} - {None}) == len(streams)
        ):
            return streams, None
    raise InputError(
        f"{path} must hold one SigMF recording, or one collection that orders several. Unpack "
        "it, and give the .sigmf-meta files in their order along the line."
    )


def _required(folder: Folder, name: Path) -> Extent:
    if (extent := folder.find(name)) is None:
        raise InputError(f"{name} is missing. Keep the files of a SigMF recording together.")
    if extent.size == 0:
        raise InputError(f"{name} is empty. Check that the recording was saved.")
    return extent


def _json(folder: Folder, name: Path) -> Any:
    def number(text: str) -> float:
        """To JSON's schemas, 5.0 and MATLAB's 1e+06 are integers."""
        return int(value) if (value := float(text)).is_integer() and abs(value) < 2**53 else value

    return json.loads(_required(folder, name).content(), parse_float=number)


def _collection(folder: Folder, name: Path) -> tuple[list[_Stream], Any]:
    collection = _json(folder, name)["collection"]
    entries = collection["core:streams"]
    whole_number(f"The number of streams in {name}", len(entries), 1, MAX_SENSORS)
    streams, seen = [], set()
    for entry in entries:
        stem, digest = (entry["name"], entry.get("hash")) if isinstance(entry, dict) else entry
        listed = get_sigmf_filenames(stem)["meta_fn"]
        # An archive keeps each recording in a folder of its own name.
        places = [name.parent / p for p in (listed, listed.name, Path(listed.stem, listed.name))]
        meta = next((place for place in places if folder.find(place)), places[0])
        if meta in seen:
            raise InputError(f"{name} lists {stem} twice. List each recording once.")
        if (
            digest
            and hashlib.sha512(_required(folder, meta).content()).hexdigest() != digest.lower()
        ):
            raise InputError(
                f"{meta} does not match its hash in {name}, so it has changed since. Write the "
                "collection again, or give the .sigmf-meta files themselves."
            )
        seen.add(meta)
        streams.append(_recording(folder, meta))
    return streams, collection.get(GEOMETRY)


def _recording(folder: Folder, name: Path) -> _Stream:
    meta = SigMFFile(metadata=_json(folder, name))
    field = meta.get_global_field
    datatype = field("core:datatype")
    if not _DATATYPE.fullmatch(str(datatype)):
        raise InputError(
            f"{name} has the datatype {datatype!r}, which SigMF does not define. Correct it, to "
            "one such as cf32_le or ci16_le."
        )
    dtype = dtype_info(datatype)["component_dtype"]
    channels = whole_number(f"core:num_channels in {name}", meta.num_channels, 1, MAX_SENSORS)
    dataset = name.with_name(Path(field("core:dataset") or f"{name.stem}.sigmf-data").name)
    data = _required(folder, dataset)

    captures = meta.get_captures() or [{}]
    starts = [whole_number("core:sample_start", c.get("core:sample_start", 0), 0) for c in captures]
    origin = meta.offset if starts[0] >= meta.offset else 0
    starts = [start - origin for start in starts]
    if starts != sorted(starts):
        raise ValueError("its captures are out of order")
    headers = np.cumsum(
        [whole_number("core:header_bytes", c.get("core:header_bytes", 0), 0) for c in captures]
    ).tolist()
    trailer = whole_number("core:trailing_bytes", field("core:trailing_bytes", 0), 0)
    is_real = datatype.startswith("r")
    width = channels * (1 if is_real else 2)
    stride = width * dtype.itemsize
    length, extra = divmod(max(data.size - headers[-1] - trailer, 0), stride)
    ends = (a["core:sample_start"] + a.get("core:sample_count", 0) for a in meta.get_annotations())
    claimed = max(starts[-1], max(ends, default=0) - origin, 1)
    counts = sample_indices(captures, starts, meta.offset)
    starts[0] = 0

    ragged_end = None
    if extra:
        ragged_end = (
            f"{dataset} is truncated or mislabelled: it is not a whole number of {datatype} "
            f"samples on {channels} channel(s)."
        )
    elif claimed > length:
        ragged_end = f"{dataset} is truncated: its metadata claims {claimed} samples, not {length}."
    else:
        _check_hash(dataset, data, field("core:sha512"))
    if not (headers[-1] + trailer or is_real):
        check_sample_type(str(dataset), *data, dtype, "Correct core:datatype.")

    def read(start: int, stop: int) -> Block:
        offset = data.offset + headers[bisect_right(starts, start) - 1] + start * stride
        values = read_runs(data.path, dtype, [offset], width * (stop - start))
        return (decode_real if is_real else decode_iq)(values.reshape(-1, width)).T

    rate = field("core:sample_rate")
    rate = None if rate is None else positive_number(f"core:sample_rate in {name}", rate)
    source = Source(
        str(name), channels, length, read, is_real=is_real, sample_rate=rate, ragged_end=ragged_end
    )
    index, elements = (
        None if field(key) is None else whole_number(f"{key} in {name}", field(key), 0)
        for key in ("spatial:channel_index", "spatial:num_elements")
    )
    # Some writers put the geometry among the global fields.
    fields = [{GEOMETRY: field(GEOMETRY), **capture} for capture in captures]
    return _Stream(source, index, elements, list(map(Capture, starts, counts, fields)))


def _check_hash(name: Path, data: Extent, digest: str | None) -> None:
    if not digest or data.size > _CHECKSUM_BYTES:
        return
    if hashlib.sha512(data.content()).hexdigest() != digest.lower():
        raise InputError(
            f"{name} does not match the checksum in its metadata, so it is truncated or damaged. "
            "Copy it again, or remove core:sha512 if it was changed on purpose."
        )


def _check_indices(name: str, streams: Sequence[_Stream]) -> bool:
    """Say whether every recording knows its place in the array."""
    if any(stream.index is None for stream in streams):
        return False
    taken = [(s.index or 0) + n for s in streams for n in range(s.source.channels)]
    if len(set(taken)) < len(taken):
        raise InputError(
            f"Two recordings of {name} claim the same spatial:channel_index. Give each its own."
        )
    elements = streams[0].elements
    if elements is not None and len(taken) != elements:
        raise InputError(
            f"{name} has {len(taken)} channel(s), but spatial:num_elements claims {elements}. Give "
            "the whole collection; --channels can then pick from it."
        )
    return True
