"""Finding sound cards by name, and keeping a stream to one open."""

import atexit
import logging
import os
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from rtbf.config.devices import SoundcardSinkConfig, SoundcardSourceConfig
from rtbf.errors import ConfigError, InputError, RunError
from rtbf.events import Events

Direction = Literal["input", "output"]
_LOG = logging.getLogger("rtbf")
_WATCH_S = 0.05
_FIRST_RETRY_S, _LAST_RETRY_S = 0.1, 5.0
_CLOSE_S = 0.4
# PortAudio is one per process and not thread-safe, and listing the cards anew ends all its streams.
_LOCK = threading.RLock()
_OPEN: set["Card"] = set()


@dataclass(frozen=True)
class Device:
    number: int
    """Valid until the cards are listed anew."""
    name: str
    host: str
    n_channels: dict[Direction, int]
    default_rate_hz: float
    default_for: tuple[Direction, ...]

    @property
    def full_name(self) -> str:
        return f"{self.name}, {self.host}"


def list_devices() -> list[Device]:
    library = _library()
    defaults: dict[Direction, int] = {"input": library.default.device[0], "output": library.default.device[1]}
    return [
        Device(
            number,
            device["name"],
            library.query_hostapis(device["hostapi"])["name"],
            {"input": device["max_input_channels"], "output": device["max_output_channels"]},
            device["default_samplerate"],
            tuple(direction for direction in defaults if defaults[direction] == number),
        )
        for number, device in enumerate(library.query_devices())
    ]


def choose_device(
    devices: list[Device], name: str | None, direction: Direction, n_channels: int | None
) -> Device:
    """Return the device called `name`, or else the one whose name has all the words of `name`.

    With no name: the one input that has just the array's channels, or else the system's default.
    """
    usable = [device for device in devices if device.n_channels[direction]]
    if name is None:
        fitting = [d for d in usable if direction == "input" and d.n_channels[direction] == n_channels]
        found = fitting if len(fitting) == 1 else [d for d in usable if direction in d.default_for]
    else:
        found = [d for d in usable if name.casefold() in (d.name.casefold(), d.full_name.casefold())]
        found = found or [
            d for d in usable if all(w in d.full_name.casefold() for w in name.casefold().split())
        ]
    if len(found) == 1:
        return found[0]
    listed = "; ".join(f'"{device.full_name}"' for device in found or usable)
    if found:
        raise ConfigError(f'device = "{name}" fits several sound cards: {listed}')
    if not usable:
        raise ConfigError(f"there is no sound {direction}; is the card plugged in? rtbf devices lists them")
    wanted = f'{direction} called "{name}"' if name else f"default {direction}"
    raise ConfigError(f"there is no sound {wanted}; set device to one of the {direction}s: {listed}")


class Card:
    """One stream, which a watchdog reopens by name whenever it ends or its callbacks stop.

    `prepare(device)` runs before each opening, and returns sounddevice's settings for the stream.
    Their callback must set `alive_s`.
    """

    def __init__(
        self,
        config: SoundcardSourceConfig | SoundcardSinkConfig,
        n_channels: int | None,
        prepare: Callable[[Device], dict[str, Any]],
        events: Events,
    ) -> None:
        self._library = _library()
        self._config, self._n_channels, self._prepare, self._events = config, n_channels, prepare, events
        self._direction: Direction = "input" if isinstance(config, SoundcardSourceConfig) else "output"
        self._name = config.device
        self._stream: Any = None
        self._closing = threading.Event()
        self._watchdog = threading.Thread(target=self._watch, name=f"sound {self._direction}", daemon=True)
        self._opened_s = 0.0
        self.alive_s = 0.0
        """`time.monotonic()` at the last callback."""

    def start(self) -> None:
        try:
            self._open()
        except ConfigError as error:
            if not (self._config.wait if self._config.given("wait") else _is_a_service()):
                raise
            self._report("open_failures", f"{error}; waiting for it")
        self._watchdog.start()

    def close(self) -> None:
        self._closing.set()
        self._watchdog.join(_CLOSE_S)
        if self._watchdog.is_alive():
            # A stalled driver can block for ever, and would do so again when PortAudio is shut down.
            atexit.unregister(self._library._exit_handler)

    def _watch(self) -> None:
        retry_s = _FIRST_RETRY_S
        while not self._closing.wait(_WATCH_S if self._stream else retry_s):
            if self._stream is None:
                retry_s = min(2 * retry_s, _LAST_RETRY_S)
                self._reopen()
            elif fault := self._fault():
                self._report("losses", f'the sound {self._direction} "{self._name}" {fault}; reopening it')
                self._shut()
            elif self.alive_s > self._opened_s + self._config.timeout_s:
                retry_s = _FIRST_RETRY_S
        self._shut()

    def _fault(self) -> str | None:
        with _LOCK:
            if self._stream is not None and not self._stream.active:
                return "has gone"
        return "has stalled" if time.monotonic() - self.alive_s > self._config.timeout_s else None

    def _reopen(self) -> None:
        try:
            with _LOCK:
                # Capture is never interrupted for the sake of playback.
                if self._direction == "input" or not _OPEN:
                    for card in list(_OPEN):
                        card._shut()
                    self._list_anew()
                self._open()
        except (ConfigError, self._library.PortAudioError) as error:
            self._report("open_failures", f"{error}; trying again")
        else:
            self._report("reopenings", "")

    def _list_anew(self) -> None:
        if self._library._initialized:
            self._library._terminate()
        self._library._initialize()

    def _open(self) -> None:
        with _LOCK:
            try:
                device = choose_device(list_devices(), self._name, self._direction, self._n_channels)
            except self._library.PortAudioError as error:
                raise ConfigError(f"cannot list the sound cards: {error}") from None
            settings = self._prepare(device)
            kind = self._library.InputStream if self._direction == "input" else self._library.OutputStream
            what = f'{settings["channels"]} channels at {settings["samplerate"]:g} Hz on "{device.name}"'
            try:
                self._stream = kind(device=device.number, dtype="float32", **settings)
                self.alive_s = self._opened_s = time.monotonic()
                self._stream.start()
            except self._library.PortAudioError as error:
                self._shut()
                raise ConfigError(f"cannot open {what}: {error.args[0]}; see `rtbf devices`") from None
            _OPEN.add(self)
        # A card that returns may have another number, but no other card may stand in for it.
        self._name = self._name or device.name.partition(" (hw:")[0]
        _LOG.info("sound %s: %s", self._direction, what)

    def _shut(self) -> None:
        with _LOCK:
            stream, self._stream = self._stream, None
            _OPEN.discard(self)
            if stream is not None:
                stream.close(ignore_errors=True)

    def _report(self, event: str, message: str) -> None:
        self._events.count(f"soundcard_{self._direction}_{event}", message)


def _is_a_service() -> bool:
    """systemd may start us before a USB card is there, and restarts nothing that blames its configuration."""
    return bool(os.environ.get("NOTIFY_SOCKET"))


def _library() -> Any:
    try:
        import sounddevice
    except OSError:
        raise InputError(
            "sound cards need the PortAudio library, which is missing; install libportaudio2 (Debian, "
            "Ubuntu, Raspberry Pi OS) or portaudio (Fedora, Arch, Homebrew)"
        ) from None
    except Exception as error:
        raise (RunError if _is_a_service() else InputError)(f"PortAudio could not start: {error}") from None
    return sounddevice
