"""Show what a ZeroMQ socket carries, once a second for each topic, or record one topic.

It reads a feed, a daemon's beams or its telemetry. On a PUSH socket it takes messages from other readers.
"""

import argparse
import json
import logging
import math
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtbf.cli.output import add_datatype_argument, reports_aside
from rtbf.config.load import parse_table
from rtbf.config.sockets import BEAM_ADDRESS, ZmqSourceConfig
from rtbf.errors import FormatError, InputError, RunError
from rtbf.events import Events
from rtbf.formats import native
from rtbf.formats.output import check_format
from rtbf.pipeline.sequence import Sequencer, Step
from rtbf.sinks.file import open_writer
from rtbf.sources.zmq import make_decoder
from rtbf.stream import Block, Sink, StreamInfo
from rtbf.transport.receiver import Receiver

_LOG = logging.getLogger("rtbf")
_REPORT_S = 1.0
_WAIT_S = 0.1
_MAX_TOPICS = 256
_SOCKET_KEYS = (
    "format",
    "pattern",
    "topic",
    "pass_tags",
    "n_channels",
    "vlen",
    "dtype",
    "key_file",
    "server_key",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("address", nargs="?", default=BEAM_ADDRESS, metavar="ADDRESS", help=f"by default {BEAM_ADDRESS}")
    add("--bind", action="store_true", help="bind ADDRESS, for a sender that connects")
    add("--pattern", choices=("pubsub", "pushpull"))
    add("--topic", metavar="PREFIX", help='only topics that begin so; a beam\'s is "NAME/"')
    add(
        "--duration", type=float, default=math.inf, metavar="S", help="stop this long after the first message"
    )
    add("-o", "--output", type=Path, metavar="FILE", help="record to a .wav, .npy or .sigmf-meta file, or -")
    add_datatype_argument(parser)
    add("--sample-rate", type=float, metavar="HZ", help="where the messages do not state it")
    add("--key-file", type=Path, metavar="FILE", help="this client's CURVE key pair")
    add("--server-key", metavar="KEY", help="the sender's public key")
    add = parser.add_argument_group("for GNU Radio, whose messages do not describe themselves").add_argument
    add("--format", choices=("rtbf", "gnuradio"))
    add("--n-channels", type=int, metavar="N", help="by default, --vlen or 1")
    add("--vlen", type=int, metavar="N", help="by default, the number of channels or 1")
    add("--dtype", metavar="TYPE", help="such as float32, ci16_le or cu8; by default complex64")
    add("--pass-tags", action="store_true", default=None, help="by default, as the messages show")


def run(arguments: argparse.Namespace) -> int:
    if not arguments.duration > 0:
        raise InputError(f"--duration {arguments.duration:g}: must be above 0")
    if arguments.sample_rate is not None and not 0 < arguments.sample_rate < math.inf:
        raise InputError(f"--sample-rate {arguments.sample_rate:g}: must be above 0")
    if arguments.output:
        check_format(arguments.output, StreamInfo(), arguments.output_datatype)
    given = {key: value for key in _SOCKET_KEYS if (value := getattr(arguments, key)) is not None}
    place = {"bind" if arguments.bind else "connect": arguments.address}
    table, events = parse_table(ZmqSourceConfig, {"kind": "zmq"} | place | given), Events()
    with reports_aside([arguments.output]), ExitStack() as stack:
        receiver = stack.enter_context(closing(Receiver(table, events)))
        listener = stack.enter_context(closing(_Listener(table, arguments, events)))
        _LOG.info("listening on %s", receiver.address)
        end, report_due = math.inf, time.monotonic() + _REPORT_S
        while (now := time.monotonic()) < end:
            if (frames := receiver.receive(_WAIT_S)) is not None:
                listener.take(frames, receiver.n_connections)
                end = min(end, time.monotonic() + arguments.duration)
            if now >= report_due:
                report_due = now + _REPORT_S
                listener.report()
    return 0


class _Topic:
    """What has come on one topic since the last report."""

    def __init__(self) -> None:
        self.events = Events()
        self.sequencer = Sequencer(self.events)
        self._latest: Block | None = None
        self._n_messages = self._n_samples = 0
        self._energy = 0.0

    def add(self, block: Block) -> None:
        self._latest = block
        self._n_messages += 1
        self._n_samples += len(block.samples)
        with np.errstate(over="ignore", invalid="ignore"):
            self._energy += (
                float(np.square(np.abs(block.samples), dtype=float).sum()) / block.samples.shape[1]
            )

    def report(self) -> str | None:
        if self._latest is None or not self._n_messages:
            return None
        block, power = self._latest, self._energy / self._n_samples
        rate = f" at {block.sample_rate_hz:.10g} Hz" if block.sample_rate_hz else ""
        level = f"{10 * math.log10(power):.1f} dB" if power else "silent"
        line = (
            f"{block.samples.shape[1]} x {block.samples.dtype}{rate}, index {block.index}, "
            f"{self._n_samples:,} samples in {self._n_messages} messages, {level}, "
            f"{sum(self.events.lost.values()):,} lost"
        )
        self._n_messages, self._n_samples, self._energy = 0, 0, 0.0
        return line


class _Listener:
    def __init__(self, table: ZmqSourceConfig, arguments: argparse.Namespace, events: Events) -> None:
        self._path, self._datatype = arguments.output, arguments.output_datatype
        self._rate_hz, self._events = arguments.sample_rate, events
        self._prefix = table.topic.encode()
        self._decoder = make_decoder(table, StreamInfo(None, table.vlen or 1, self._rate_hz), events)
        self._n_connections, self._latest_name = 0, ""
        self._topics: dict[str, _Topic] = {}
        self._writer: Sink | None = None
        self._recorded: tuple[str, int, np.dtype[np.generic]] | None = None

    def take(self, frames: list[memoryview], n_connections: int) -> None:
        if n_connections != self._n_connections:
            self._n_connections = n_connections
            self._release()
            for known in self._topics.values():
                known.sequencer.reconnected()
            if self._decoder is not None:
                self._decoder.restart()
        topic = bytes(frames[0][:255]) if len(frames) > 1 else b""
        if not topic.startswith(self._prefix):
            return
        # A topic is a stranger's bytes, so control characters must not reach the terminal.
        self._latest_name = name = repr(topic.decode(errors="replace"))[1:-1] or "-"
        with self._skipping_malformed():
            if self._decoder is None and topic == native.STATUS_TOPIC and len(frames) == 2:
                print(name, json.dumps(native.parse_json_object(frames[1], "the status")), flush=True)
                return
            for block in self._decoder.push(frames) if self._decoder else [native.decode(frames)]:
                self._take_block(name, block)

    def report(self) -> None:
        for name, topic in self._topics.items():
            if line := topic.report():
                print(f"{name:<12} {line}", flush=True)

    def close(self) -> None:
        try:
            self._release()
            for name, topic in self._topics.items():
                self._keep(name, topic.sequencer.finish())
        finally:
            if self._writer is not None:
                self._writer.close()
        if self._path is not None and self._writer is None:
            _LOG.warning("no stream of samples came, so %s was not written", self._path)
        self.report()

    def _release(self) -> None:
        """Take the message that the decoder may be holding back."""
        with self._skipping_malformed():
            for block in self._decoder.release() if self._decoder else ():
                self._take_block(self._latest_name, block)

    @contextmanager
    def _skipping_malformed(self) -> Iterator[None]:
        try:
            yield
        except FormatError as error:
            self._events.count("malformed_messages", f"skipped a message: {error}")

    def _take_block(self, name: str, block: Block) -> None:
        if not len(block.samples):
            return
        if name not in self._topics:
            if len(self._topics) == _MAX_TOPICS:
                raise FormatError(f"there are over {_MAX_TOPICS} topics; choose among them with --topic")
            self._topics[name] = _Topic()
        topic = self._topics[name]
        topic.add(block)
        # Weights are not a stream of samples: their index only says from when they hold.
        if not name.startswith("weights/") or name.count("/") < 2:
            self._keep(name, topic.sequencer.push(block))

    def _keep(self, name: str, steps: Iterable[Step]) -> None:
        for block, _ in steps:
            if self._path is not None:
                self._record(self._path, name, block)

    def _record(self, path: Path, name: str, block: Block) -> None:
        block = replace(block, sample_rate_hz=block.sample_rate_hz or self._rate_hz)
        form = name, block.samples.shape[1], block.samples.dtype
        if self._writer is None:
            is_iq = block.samples.dtype.kind == "c"
            info = StreamInfo("iq" if is_iq else "audio", form[1], block.sample_rate_hz, block.carrier_hz)
            self._writer, self._recorded = open_writer(path, info, self._events, self._datatype), form
            _LOG.info("recording the topic %s to %s", name, path)
        if form == self._recorded:
            self._writer.write(block, ())
        elif self._recorded and name == self._recorded[0]:
            raise RunError(f"the samples on {name} changed their type or channel count; {path} ends there")
