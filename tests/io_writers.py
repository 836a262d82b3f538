"""One scene, and ways to write it, by each format's own library where there is one."""

import struct
from contextlib import contextmanager
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import sigmf

import bayesdoa as bd

SENSORS, SNAPSHOTS, FREQUENCY, RATE = 5, 400, 433e6, 2.4e6
METRES = 0.5 * 299_792_458 / FREQUENCY
DIRECTIONS = [-21.0, 14.0]
Y = bd.simulate(bd.ULA(SENSORS), DIRECTIONS, snapshots=SNAPSHOTS, seed=1).y
Y = Y * 0.9 / np.abs(Y).max()


def interleave(y, kind):
    parts = np.ascontiguousarray(y.T, dtype=complex).view(float)
    return {
        "cf32": lambda: parts.astype("<f4"),
        "cf64": lambda: parts,
        "ci16": lambda: np.round(parts * 32768).astype("<i2"),
        "ci8": lambda: np.round(parts * 128).astype("i1"),
        "cu8": lambda: np.round(parts * 127.5 + 127.5).astype("u1"),
    }[kind]()


def kraken_frame(
    y, *, depth=32, kind=0, milliseconds=0, overdrive=0, sync=(1, 1), noise=0, **claim
):
    """Pack a frame field by field, as the firmware's C struct lays it out."""
    header = struct.pack(
        "<II16sIII4xQQQI4xQIIQIII32IIIII192II",
        *(0x2BF7B95A, kind, b"kraken5", 0, claim.get("channels", len(y)), 0),
        *(int(FREQUENCY), int(RATE), int(RATE)),
        *(claim.get("length", y.shape[1]), 1_700_000_000_000 + milliseconds, 0, 0, 0),
        *(3, depth, overdrive, *[157] * 32, *sync, 6, noise, *[0] * 192, claim.get("version", 7)),
    )
    assert len(header) == 1024
    return header + interleave(y.T, "cf32" if depth == 32 else "cu8").tobytes()


def line(order=range(SENSORS)):
    return [{"point": [0, -n * METRES, 0]} for n in order]


def write_sigmf(stem, y, datatype="cf32_le", fields=None, captures=None, archive=None):
    values = interleave(y, datatype[:4].rstrip("_"))
    if datatype.endswith("_be"):
        values = values.byteswap()
    values.tofile(f"{stem}.sigmf-data")
    info = {
        "core:datatype": datatype,
        "core:num_channels": len(y),
        "core:sample_rate": RATE,
        "core:extensions": [{"name": "spatial", "version": "1.1.0", "optional": True}],
        **(fields or {}),
    }
    meta = sigmf.SigMFFile(data_file=f"{stem}.sigmf-data", global_info=info)
    for start, capture in (captures or {0: {}}).items():
        meta.add_capture(start, {"core:frequency": FREQUENCY, **capture})
    path = Path(f"{stem}{archive or '.sigmf-meta'}")
    meta.tofile(path)
    return path


def write_collection(folder, y, order=range(SENSORS), phases=(0,) * SENSORS, geometry=None):
    for n in order:
        write_sigmf(
            folder / f"ch{n}",
            y[n : n + 1] * np.exp(1j * np.deg2rad(phases[n])),
            fields={"spatial:num_elements": len(y), "spatial:channel_index": n},
            captures={0: {"spatial:phase_offset": phases[n]}},
        )
    collection = sigmf.SigMFCollection([f"ch{n}.sigmf-meta" for n in order], base_path=folder)
    collection.set_collection_field("spatial:element_geometry", geometry or line())
    collection.tofile(folder / "all")
    return folder / "all.sigmf-collection"


def write_hdf5(path, y, **settings):
    with h5py.File(path, "w") as file:
        file.create_dataset("rx/samples", data=y, **settings)


def as_fields(y):
    values = np.empty(y.shape, [("I", "<i2"), ("Q", "<i2")])
    values["I"], values["Q"] = np.round(y.real * 32768), np.round(y.imag * 32768)
    return values


TABLES = {
    "a.npy": np.save,
    "fortran.npy": lambda path, y: np.save(path, np.asfortranarray(y)),
    "big-endian.npy": lambda path, y: np.save(path, y.astype(">c8")),
    "last-axis.npy": lambda path, y: np.save(path, np.stack([y.real, y.imag], axis=-1)),
    "singleton.npy": lambda path, y: np.save(path, y[None]),
    "a.npz": lambda path, y: np.savez(path, data=y, angles=np.arange(3.0)),
    "packed.npz": lambda path, y: np.savez_compressed(path, y),
    "v4.mat": lambda path, y: scipy.io.savemat(path, {"y": y}, format="4"),
    "v5.mat": lambda path, y: scipy.io.savemat(path, {"y": y, "note": "x", "fs": 1.0}),
    "v7.mat": lambda path, y: scipy.io.savemat(path, {"s": {"y": y}}, do_compression=True),
    "v73.mat": lambda path, y: hdf5storage.savemat(str(path), {"y": y, "note": "some text"}),
    "a.h5": write_hdf5,
    "gzip.h5": lambda path, y: write_hdf5(path, y, compression="gzip"),
    "fields.h5": lambda path, y: write_hdf5(path, as_fields(y)),
    "a.txt": np.savetxt,
    "a.csv": lambda path, y: np.savetxt(path, y, delimiter=","),
}


@contextmanager
def full_disk(room):
    """Make the system refuse to grow any file past ``room`` bytes, as a full disk does."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def gnuradio_header(size, *, time=0.0, rate=RATE, item=8, kind=5, frequency=None, old=False):
    """Serialise the two dictionaries that a File Meta Sink puts before ``size`` bytes."""

    def dictionary(entries):
        start = b"\x07\x07\x02" if old else b"\x09\x07\x02"
        pairs = (start + struct.pack(">H", len(k)) + k.encode() + v for k, v in entries.items())
        return b"".join(pairs) + b"\x06"

    tags = dictionary({"rx_freq": struct.pack(">Bd", 4, frequency)} if frequency else {})
    fields = {
        "strt": struct.pack(">BQ", 11, 149 + len(tags)),
        "bytes": struct.pack(">BQ", 11, size),
        "cplx": b"\x00",
        "type": struct.pack(">Bi", 3, kind),
        "size": struct.pack(">Bi", 3, item),
        "rx_time": struct.pack(">BIBQBd", 12, 2, 11, int(time), 4, time % 1),
        "rx_rate": struct.pack(">Bd", 4, rate),
        "version": struct.pack(">Bi", 3, 0),
    }
    return dictionary(fields) + tags


def write_gnuradio(path, y, spans, *, detached=False, kind="cf32", **fields):
    """Write the samples from each (start, stop) as a segment, timed by its start."""
    chunks = [interleave(y[:, start:stop], kind) for start, stop in spans]
    form = {"item": 2 * len(y) * chunks[0].itemsize, "kind": {"cf32": 5, "ci16": 1}[kind]}
    headers = [
        gnuradio_header(chunk.nbytes, time=start / RATE, **form, **fields)
        for chunk, (start, _) in zip(chunks, spans, strict=True)
    ]
    if detached:
        Path(f"{path}.hdr").write_bytes(b"".join(headers))
        headers = [b""] * len(chunks)
    path.write_bytes(b"".join(h + c.tobytes() for h, c in zip(headers, chunks, strict=True)))
    return path
