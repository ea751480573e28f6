"""Publishing the weights, for hardware that applies them itself, and the status."""

import json
from dataclasses import replace

import numpy as np
import zmq

from rtbf.config.daemon import TelemetryConfig
from rtbf.config.sockets import TELEMETRY_ADDRESS
from rtbf.daemon.control.desk import Controls
from rtbf.events import Events
from rtbf.formats import native
from rtbf.pipeline.pipeline import Pipeline
from rtbf.stream import Block
from rtbf.transport.endpoint import Endpoint

_QUEUE_MESSAGES = 256


class Telemetry:
    """A PUB socket that the processing loop serves. It never waits for a subscriber."""

    def __init__(
        self, table: TelemetryConfig, pipeline: Pipeline, controls: Controls, events: Events
    ) -> None:
        self._table, self._pipeline, self._controls = table, pipeline, controls
        self._weights_due = self._status_due = 0.0
        self._published_index: int | None = None
        if not table.bind and not table.connect:
            table = table.model_copy(update={"bind": TELEMETRY_ADDRESS})
        self._endpoint = Endpoint(table, zmq.PUB, events, {zmq.SNDHWM: _QUEUE_MESSAGES})
        self.address = self._endpoint.address

    def publish(self, now: float) -> None:
        """Send whatever is due. Weights go out only while the stream moves."""
        socket, pipeline = self._endpoint.socket, self._pipeline
        if now >= self._status_due:
            self._status_due = now + self._table.status_interval_s
            status = {"v": native.VERSION} | self._controls.status()
            socket.send_multipart([native.STATUS_TOPIC, json.dumps(status).encode()])
        if now >= self._weights_due and pipeline.next_index not in (None, self._published_index):
            self._weights_due = now + self._table.weights_interval_s
            self._published_index = pipeline.next_index
            info, weights = pipeline.output_info, pipeline.beamformer.weights.astype(np.complex64)
            block = Block(pipeline.next_index or 0, weights, info.sample_rate_hz, info.carrier_hz)
            for name, of_beam in zip(pipeline.beamformer.names, weights, strict=True):
                topic = f"weights/{name}/".encode()
                socket.send_multipart(native.encode(topic, replace(block, samples=of_beam)))

    def close(self) -> None:
        self._endpoint.close()
