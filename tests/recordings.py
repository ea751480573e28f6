"""Making and reading recordings, for the tests of formats, sources and sinks."""

import json
import struct
from dataclasses import dataclass

import h5py
import numpy as np
import scipy.io

from rtbf.config.devices import FileSourceConfig
from rtbf.config.load import parse_table
from rtbf.events import Events
from rtbf.sources.file import FileSource


def noise(n_samples=3000, n_channels=4, kind="audio", seed=0):
    """Return values that eight bits hold exactly, so that every encoding gives the same."""
    values = np.random.default_rng(seed).integers(-127, 128, (n_samples, n_channels, 2)) / 128
    return (values @ [1, 1j]).astype(np.complex64) if kind == "iq" else values[..., 0].astype(np.float32)


@dataclass
class Contents:
    source: FileSource
    blocks: list
    counts: dict

    @property
    def samples(self):
        return np.concatenate([block.samples for block in self.blocks])

    @property
    def spans(self):
        return [(block.index, block.end) for block in self.blocks]


def open_source(path, expected=None, kind=None, events=None, rate_hz=None, **keys):
    config = parse_table(FileSourceConfig, {"kind": "file", "path": path, **keys})
    return FileSource(config, expected, events or Events(), kind, rate_hz)


def read(path, expected=None, kind=None, **keys):
    events, blocks = Events(), []
    source = open_source(path, expected, kind, events, **keys)
    try:
        while True:
            blocks.append(source.read(10))
    except EOFError:
        return Contents(source, blocks, events.counts)


def cut(path, n_bytes):
    path.write_bytes(path.read_bytes()[:-n_bytes])


def write_sigmf(base, data, common, captures=({"core:sample_start": 0},), annotations=()):
    meta = base.with_name(base.name + ".sigmf-meta")
    document = {
        "global": {"core:version": "1.2.0", **common},
        "captures": captures,
        "annotations": annotations,
    }
    meta.write_text(json.dumps(document, indent=1))
    meta.with_suffix(".sigmf-data").write_bytes(data)
    return meta


def heimdall_frame(samples, counter, *, frame_type=0, carrier_hz=433_920_000, rate_hz=2_400_000, **fields):
    """Pack (n_samples, n_channels) at the offsets of the firmware's iq_header.h."""
    fields = {"delay_sync": 1, "iq_sync": 1, "noise": 0, "overdrive": 0, "depth": 32, "version": 7} | fields
    n_samples, n_channels = fields.get("shape", samples.shape)
    header = bytearray(1024)
    for offset, layout, value in [
        (0, "I", 0x2BF7B95A),
        (4, "I", frame_type),
        (28, "I", n_channels),
        (40, "Q", carrier_hz),
        (48, "Q", 2_400_000),
        (56, "Q", rate_hz),
        (64, "I", n_samples),
        (72, "Q", 1_700_000_000_000 + counter),
        (84, "I", counter),
        (100, "I", fields["depth"]),
        (104, "I", fields["overdrive"]),
        (236, "I", fields["delay_sync"]),
        (240, "I", fields["iq_sync"]),
        (248, "I", fields["noise"]),
        (1020, "I", fields["version"]),
    ]:
        struct.pack_into("<" + layout, header, offset, value)
    return bytes(header) + samples.T.tobytes()


def save_mat(path, version, **variables):
    if version != "7.3":
        return scipy.io.savemat(path, variables, do_compression=version == "7")
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if isinstance(value, str):
                file[name] = np.array([list(value.encode())], np.uint16).T
                file[name].attrs["MATLAB_class"] = np.bytes_("char")
                continue
            stored = np.ascontiguousarray(np.atleast_2d(value).T)
            part = stored.real.dtype
            file[name] = stored.view([("real", part), ("imag", part)]) if np.iscomplexobj(stored) else stored
    with path.open("rb+") as file:
        return file.write(b"MATLAB 7.3 MAT-file".ljust(124) + struct.pack("<H", 0x200) + b"IM")
