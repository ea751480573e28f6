"""Private by default, and closed to keys that are not listed."""

import contextlib
import os
import re
import stat
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
import zmq
import zmq.auth

import rtbf
from rtbf.errors import ConfigError, InputError, RunError
from rtbf.transport.keys import read_key_file, write_key_file
from tests.daemon.harness import FRAME, IQ, faults, reference, scene
from tests.waiting import PATIENCE_S

SAMPLES = scene(8 * FRAME)
ANY_PORT = "tcp://127.0.0.1:*"


@pytest.fixture
def keys(rig):
    return {name: write_key_file(rig.folder / name) for name in ("server", "friend", "stranger")}


def serving(rig, keys):
    return {"bind": ANY_PORT, "key_file": str(rig.folder / "server"), "client_keys": [keys["friend"]]}


def joining(rig, keys, name):
    public, secret = zmq.auth.load_certificate(rig.folder / name)
    return {"curve_publickey": public, "curve_secretkey": secret, "curve_serverkey": keys["server"].encode()}


def test_everything_is_private_by_default(rig, monkeypatch):
    attached = []
    monkeypatch.setattr(
        "rtbf.transport.endpoint.Endpoint._attach", lambda self: attached.append(self.address)
    )
    daemon = rig.start(
        IQ | {"source": {"kind": "zmq"}, "sink": [{"kind": "zmq"}]}, telemetry={}, monitor={"port": 0}
    )
    loopback = [f"tcp://127.0.0.1:{port}" for port in (5556, 5555, 5557)]
    assert attached == [*loopback, f"ipc://{rig.folder}/rtbf/daemon.sock"]
    assert stat.S_IMODE((rig.folder / "rtbf").stat().st_mode) == 0o700
    port = urlsplit(daemon.addresses["monitor"]).port
    assert {c.laddr.ip for c in psutil.Process().net_connections() if c.laddr.port == port} == {"127.0.0.1"}


@pytest.mark.parametrize(
    "address", ["tcp://*:5600", "tcp://0.0.0.0:5600", "tcp://[::]:5600", "tcp://eth0:5600", "ipc://@rtbf"]
)
def test_control_on_an_open_address_needs_keys(address):
    with pytest.raises(ConfigError, match="is open to others, so it needs key_file and client_keys"):
        rtbf.Beamformer.from_config(IQ | {"control": {"bind": address}})


def test_a_folder_that_others_can_enter_is_not_used(rig):
    rig.start(IQ | {"sink": []})
    (rig.folder / "rtbf").chmod(0o777)
    with pytest.raises(rtbf.ControlError, match="no running daemon"):
        rtbf.Client()
    assert rig.start().addresses["control"] == rig.address(f"rtbf-{os.getuid()}/daemon.sock")


def test_a_second_daemon_takes_over_no_socket_and_deletes_no_file(rig):
    feed, _ = rig.feed(), rig.start()
    with pytest.raises(RunError, match="Address already in use"):
        rig.start()
    with pytest.raises(RunError, match="a file that is not a socket is there"):
        rig.start(sink={"bind": rig.address("daemon.toml")})
    feed.send(SAMPLES)
    np.testing.assert_array_equal(rig.tap().read(len(SAMPLES))[1], reference(IQ, SAMPLES)[:, 0])


def test_the_control_socket_refuses_an_unknown_key_and_no_key(rig, keys):
    daemon = rig.start(control=serving(rig, keys))

    def client(name):
        curve = {"key_file": rig.folder / name, "server_key": keys["server"]} if name else {}
        return rtbf.Client(daemon.addresses["control"], timeout_s=PATIENCE_S if name else 1, **curve)

    with pytest.raises(rtbf.ControlError, match="refused the connection"):
        client("stranger").freeze()
    with pytest.raises(rtbf.ControlError, match=r"refused the connection|no answer"):
        client(None).freeze()
    status = client("friend").status()
    assert (status["frozen"], faults(status)) == (False, {"refused_keys": 1})
    assert client("friend").freeze() == 0


def test_samples_pass_only_between_listed_keys(rig, keys):
    source = {"kind": "zmq", "pattern": "pushpull", "stall_s": PATIENCE_S} | serving(rig, keys)
    daemon = rig.start(IQ | {"source": source}, sink=serving(rig, keys))
    feeds, taps = {}, {}
    for name in ("stranger", "friend"):
        options = joining(rig, keys, name) | {"reconnect_ivl": -1}
        taps[name] = rig.tap(address=daemon.addresses["sinks"][0], **options)
        feeds[name] = rig.feed(connect=daemon.addresses["source"], sndtimeo=0, **options)
        if name == "stranger":
            with contextlib.suppress(zmq.Again):
                feeds[name].send(9 * SAMPLES)
            daemon.wait_for(lambda status: status["counters"].get("refused_keys") == 2)
    feeds["friend"].send(SAMPLES)
    np.testing.assert_array_equal(taps["friend"].read(len(SAMPLES))[1], reference(IQ, SAMPLES)[:, 0])
    assert not taps["stranger"].socket.poll(0)
    status = daemon.stop()
    assert status["samples"] == {"in": len(SAMPLES), "processed": len(SAMPLES), "lost": {}}
    assert status["counters"]["refused_keys"] == 2


def test_a_source_joins_a_feed_that_has_keys(rig, keys):
    secret = zmq.auth.load_certificate(rig.folder / "server")[1]
    feed = rig.feed(curve_secretkey=secret, curve_server=True)
    rig.start(source={"key_file": "friend", "server_key": keys["server"]})
    feed.send(SAMPLES)
    np.testing.assert_array_equal(rig.tap().read(len(SAMPLES))[1], reference(IQ, SAMPLES)[:, 0])


def test_keygen_keeps_its_secret_and_overwrites_nothing(rig, cli):
    path = rig.folder / "new.key"
    code, public, _ = cli("ctl", "keygen", path)
    assert (code, stat.S_IMODE(path.stat().st_mode)) == (0, 0o600)
    assert cli("ctl", "keygen", path)[0] == 2
    assert read_key_file(path)[0] == zmq.auth.load_certificate(path)[0] == public.strip().encode()


def test_key_files_are_those_of_zeromq(rig):
    public_file, secret_file = map(Path, zmq.auth.create_certificates(rig.folder, "theirs"))
    pair = zmq.auth.load_certificate(secret_file)
    secret_file.write_text(secret_file.read_text(), "utf-16", newline="\r\n")
    assert read_key_file(secret_file) == pair
    with pytest.raises(InputError, match="holds no secret key"):
        read_key_file(public_file)


def test_nothing_is_pickled():
    pickling = re.compile(r"import pickle|from pickle|_pyobj|allow_pickle=True")
    sources = list(Path(rtbf.__file__).parent.rglob("*.py"))
    assert len(sources) > 50
    assert [path for path in sources if pickling.search(path.read_text())] == []
