"""From a [[sink]] table to a `Sink`. Only the chosen kind is imported."""

from rtbf.config.model import SinkConfig
from rtbf.events import Events
from rtbf.formats.names import is_stream
from rtbf.stream import Sink, StreamInfo


def open_sink(table: SinkConfig, info: StreamInfo, events: Events, *, lossless: bool = False) -> Sink:
    """`info` describes the beams: their number, and their rate after any downconversion.

    With `lossless`, for a source that can wait, a slow disk holds up the stream and drops nothing.
    """
    if table.kind == "zmq":
        from rtbf.sinks.zmq import ZmqSink

        return ZmqSink(table, events)
    if table.kind == "file" and is_stream(table.path):
        from rtbf.sinks.pipe import PipeSink

        return PipeSink(table.path, table.datatype, info, events)
    if table.kind == "virtual-microphone":
        from rtbf.sinks.microphone import VirtualMicrophone

        return VirtualMicrophone(table, info, events)
    if table.kind == "file":
        from rtbf.sinks.file import FileSink

        return FileSink(table, info, events, lossless=lossless)
    from rtbf.sinks.soundcard import SoundcardSink

    return SoundcardSink(table, info, events)
