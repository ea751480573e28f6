"""From SigMF's metadata to the runs of a recording, and to the positions of its sensors."""

import hashlib
import posixpath
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats.layout import Encoding, Layout, Opener
from rtbf.formats.recording import Chunks, Recording, Run, report_damage, side_by_side
from rtbf.formats.sigmf.metadata import Capture, CollectionFile, Element, Metadata, check_extensions, parse
from rtbf.formats.sigmf.store import COLLECTION, DATA, META, Folder, locate
from rtbf.stream import Block
from rtbf.types import RealArray


def read_sigmf(path: Path, events: Events) -> Recording:
    store, name = locate(path)
    streams, _ = _streams(store, name, events)
    members = [_recording(store, stream, metadata, events) for stream, metadata in streams]
    whole = side_by_side(members, events) if len(members) > 1 else members[0]
    return replace(whole, paths=tuple(dict.fromkeys((store.path(name), *whole.paths))))


def read_sigmf_positions(path: Path) -> RealArray | None:
    """Return (n_channels, 3) metres, or None without a geometry. The spatial extension's axes are ours."""
    store, name = locate(path)
    streams, shared = _streams(store, name, Events())
    elements: list[Element] = []
    for _, metadata in streams:
        own = next((c.elements for c in metadata.captures if c.elements), metadata.common.elements)
        listed, n_channels = own or shared, metadata.common.n_channels
        if not listed:
            return None
        stated = "first_element" in metadata.common.model_fields_set
        first = 0 if len(listed) == n_channels else metadata.common.first_element if stated else len(elements)
        if first + n_channels > len(listed):
            raise FormatError(
                f"{path}: spatial:element_geometry has {len(listed)} elements of {first + n_channels}"
            )
        elements += listed[first : first + n_channels]
    for channel, element in enumerate(elements):
        if element.point is None:
            raise FormatError(
                f"{path}: the position of channel {channel} is unknown; give the array yourself"
            )
    return np.array([element.point for element in elements], float)


def _streams(store: Folder, name: str, events: Events) -> tuple[list[tuple[str, Metadata]], list[Element]]:
    """Return each metadata file that `name` stands for, and the geometry that they share."""
    if not name.lower().endswith(COLLECTION):
        return [(name, parse(Metadata, store.read(name), store.label(name)))], []
    collection = parse(CollectionFile, store.read(name), store.label(name)).collection
    check_extensions(collection.extensions, store.label(name))
    streams = []
    for stream in collection.streams:
        found = _neighbour(store, name, stream.name.removesuffix(META) + META)
        data = store.read(found)
        if stream.hash and hashlib.sha512(data).hexdigest() != stream.hash.lower():
            message = f"{store.label(found)} has changed since {store.label(name)} listed it"
            events.count("sigmf_hash_mismatches", message, subject=found)
        streams.append((found, parse(Metadata, data, store.label(found))))
    return streams, collection.elements


def _neighbour(store: Folder, name: str, wanted: str, *, stated: bool = True) -> str:
    if stated and ("/" in wanted or "\\" in wanted):
        raise FormatError(f"{store.label(name)} names {wanted!r}; only a file in the same folder is read")
    found = store.find(posixpath.join(posixpath.dirname(name), wanted))
    if found is None:
        raise FormatError(f"{store.label(name)} needs {wanted!r} beside it, which is missing")
    return found


def _recording(store: Folder, name: str, metadata: Metadata, events: Events) -> Recording:
    common, label = metadata.common, store.label(name)
    check_extensions(common.extensions, label)
    try:
        encoding = Encoding.from_name(common.datatype)
    except FormatError as error:
        raise FormatError(f"{label}: core:datatype: {error}") from None
    paired = posixpath.basename(name)[: -len(META)] + DATA
    data = _neighbour(store, name, common.dataset or paired, stated=bool(common.dataset))
    file_bytes = store.size(data) - common.trailing_bytes

    runs: list[Run] = []
    n_restarts = 0
    ours = any(extension.name == "rtbf" for extension in common.extensions)
    if metadata.captures and (n_skipped := metadata.captures[0].start - _origin(metadata)):
        events.lose(
            "before_first_capture", n_skipped, f"{label}: what precedes the first capture is left out"
        )
    for capture, layout in _layouts(metadata, encoding, file_bytes, label):
        whole = layout.within(file_bytes, store.label(data), events)
        expected = runs[-1].end if runs else capture.start or common.offset
        index = expected if capture.index is None else capture.index
        n_restarts += bool(runs) and index < expected and not ours
        chunks = partial(_chunks, whole, partial(store.open, data), capture.phase_offset_deg)
        head = Block(
            index,
            carrier_hz=capture.carrier_hz if (capture.carrier_hz or 0) > 0 else None,
            time_ns=capture.time_ns,
            stream=capture.stream if ours else f"sigmf-{n_restarts}",
            adapt=capture.adapt and capture.calibration is None,
            gap_cause=capture.gap_cause,
            refresh_every=capture.refresh_every if ours else None,
            commands=tuple(capture.commands),
            state=capture.state,
        )
        runs += [Run(whole.n_samples, chunks, head)] if whole.n_samples or head.commands else []
        if whole is not layout:
            break
    if (
        file_bytes - sum(c.header_bytes for c in metadata.captures)
    ) % layout.snapshot_bytes and whole is layout:
        report_damage(events, store.label(data), "is cut short; leaving out its last, partial sample")
    indexed = bool(common.offset) or any(capture.index is not None for capture in metadata.captures)
    paths = store.path(name), store.path(data)
    rate_hz, azimuths_deg = common.sample_rate_hz, metadata.azimuths_deg
    return Recording(paths, common.n_channels, encoding.is_complex, runs, rate_hz, indexed, azimuths_deg)


def _origin(metadata: Metadata) -> int:
    """The specification can be read as counting sample_start from the file's start, or from core:offset."""
    offset = metadata.common.offset
    return offset if metadata.captures and metadata.captures[0].start >= offset else 0


def _layouts(
    metadata: Metadata, encoding: Encoding, file_bytes: int, label: str
) -> Iterator[tuple[Capture, Layout]]:
    captures, n_channels = metadata.captures or [Capture()], metadata.common.n_channels
    origin = _origin(metadata)
    snapshot_bytes, header_bytes = n_channels * encoding.sample_bytes, 0
    for capture, following in zip(captures, [*captures[1:], None], strict=True):
        header_bytes += capture.header_bytes
        offset = header_bytes + (capture.start - origin) * snapshot_bytes
        if following is None:
            n_samples = max(file_bytes - offset, 0) // snapshot_bytes
        elif (n_samples := following.start - capture.start) < 0:
            raise FormatError(f"{label}: the captures are not in the order of core:sample_start")
        yield capture, Layout(encoding, offset, n_samples, n_channels)


def _chunks(layout: Layout, opener: Opener, phase_offset_deg: float, n_samples: int) -> Chunks:
    correction = np.complex64(np.exp(-1j * np.radians(phase_offset_deg)))
    for samples in layout.chunks(opener, n_samples):
        yield samples * correction if phase_offset_deg and layout.encoding.is_complex else samples
