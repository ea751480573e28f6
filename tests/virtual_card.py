"""A multichannel sound card for real PortAudio: two null sinks of a private PulseAudio server.

What is played into "array" is captured from the device "vmic", and "vspk" is a mono speaker. PortAudio
reads its environment once, so the code under test runs in a subprocess with `VirtualCard.env`.
"""

import os
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.waiting import wait_for

RATE_HZ = 16000
# ALSA's order. With any other, the channels are mixed or silent.
_SIX_CHANNELS = "front-left,front-right,rear-left,rear-right,front-center,lfe"
_DEVICES = """
pcm.vmic { type pulse; device "array.monitor"; hint.description "virtual array" }
pcm.vspk { type pulse; device "speaker"; hint.description "virtual speaker" }
"""


class VirtualCard:
    def __enter__(self):
        # The path of a socket must be short, which pytest's are not.
        self._folder = tempfile.TemporaryDirectory()
        self._home = home = Path(self._folder.name)
        (home / ".asoundrc").write_text(_DEVICES)
        self.env = os.environ | {
            "HOME": str(home),
            "XDG_RUNTIME_DIR": str(home),
            "PULSE_SERVER": f"unix:{home}/pulse.sock",
            "JACK_DEFAULT_SERVER": home.name,
            "JACK_NO_START_SERVER": "1",
            "DBUS_SESSION_BUS_ADDRESS": f"unix:path={home}/none",
            "DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={home}/none",
        }
        self.start()
        return self

    def __exit__(self, *exception):
        self.kill()
        self._folder.cleanup()

    def start(self):
        sink = f"module-null-sink rate={RATE_HZ} format=float32le norewinds=1"
        modules = [
            f"{sink} sink_name=array channels=6 channel_map={_SIX_CHANNELS}",
            f"{sink} sink_name=speaker channels=1",
            f"module-native-protocol-unix socket={self._home}/pulse.sock auth-anonymous=1",
        ]
        options = "-n --daemonize=no --exit-idle-time=-1 --disable-shm=yes --use-pid-file=no --realtime=no"
        command = ["pulseaudio", *options.split(), *(f"--load={module}" for module in modules)]
        self.server = subprocess.Popen(command, env=self.env, stderr=subprocess.DEVNULL)
        wait_for(lambda: self._pactl("info"))

    def kill(self):
        self.server.kill()
        self.server.wait()

    def play(self, wav):
        """Return when the array has been given all of a 6-channel file."""
        # A buffer that holds the whole file cannot run dry on a busy machine.
        command = ["aplay", "-q", "--buffer-time=4000000", "--period-time=50000", "-D", "pulse:array", wav]
        subprocess.run(command, env=self.env, check=True, timeout=60)

    @contextmanager
    def listening(self, path):
        """Keep what the speaker plays in `path`, as 32-bit floats."""
        options = f"-d speaker.monitor --raw --format=float32le --rate={RATE_HZ} --channels=1"
        command = ["parec", *options.split(), "--latency-msec=20"]
        with path.open("wb") as file, subprocess.Popen(command, env=self.env, stdout=file) as recorder:
            try:
                wait_for(lambda: path.stat().st_size)
                yield
            finally:
                recorder.kill()

    def _pactl(self, *words):
        return subprocess.run(["pactl", *words], env=self.env, capture_output=True, check=False).stdout
