import base64
import json
import socket
import tomllib
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
import pytest
import zmq

from rtbf import Beamformer, ConfigError
from rtbf.config.daemon import MonitorConfig
from rtbf.config.load import load_config, parse_table
from rtbf.daemon.monitor.access import Access
from rtbf.daemon.monitor.metrics import ailment
from rtbf.daemon.monitor.server import MAX_CONNECTIONS, MAX_REQUEST_BYTES
from rtbf.formats import native
from rtbf.stream import Block
from tests.cli.scenes import RADIO, write
from tests.daemon.harness import AUDIO, scene
from tests.daemon.monitor.live import MARKUP, Live, running
from tests.waiting import wait_for

PASSWORD = "correct hörse battery"
NAMED = RADIO + f"name = '{MARKUP}'\n"
SOCKET = 'kind = "zmq"\nbind = "tcp://127.0.0.1:*"\npattern = "pushpull"\n'
FED = f"{NAMED}[source]\n{SOCKET}[[sink]]\n{SOCKET}"
SAMPLES = np.random.default_rng(0).standard_normal((256 * 200, 8), np.float32).view(np.complex64)
STEER = {"command": "steer", "azimuth_deg": -7}


@pytest.fixture(scope="module")
def idle():
    with running(FED, 'allowed_hosts = ["proxy.test"]') as live:
        yield live


@contextmanager
def exchanging(live):
    """Yield a function that feeds the daemon SAMPLES[start:end], and returns the beam."""
    context = zmq.Context()
    feed, tap = context.socket(zmq.PUSH), context.socket(zmq.PULL)
    feed.sndtimeo = tap.rcvtimeo = 60_000
    feed.connect(live.addresses["source"])
    tap.connect(live.addresses["sinks"][0])

    def exchange(start, end):
        feed.send_multipart(native.encode(b"array/", Block(start, SAMPLES[start:end])))
        blocks = [native.decode(tap.recv_multipart())]
        while blocks[-1].end < end:
            blocks.append(native.decode(tap.recv_multipart()))
        return np.concatenate([block.samples for block in blocks])

    try:
        yield exchange
    finally:
        context.destroy(linger=0)


def test_metrics_and_health_follow_the_feed():
    with running(FED) as live, exchanging(live) as exchange:
        assert live.ask("/healthz") == (200, "ok\n")
        assert live.metrics()["rtbf_feed_state", "waiting"] == 1
        exchange(0, 2560)
        exchange(3072, 5120)
        wait_for(lambda: live.ask("/healthz") == (503, "the feed is stalled\n"))
        metrics = live.metrics()
        assert metrics[("rtbf_input_samples_total",)] == 5120
        assert metrics[("rtbf_processed_samples_total",)] == 4608
        assert metrics["rtbf_lost_samples_total", "gap"] == 512
        assert metrics["rtbf_beam_azimuth_degrees", MARKUP] == 20
        assert metrics["rtbf_channel_level_db", "3"] == pytest.approx(3, abs=1)
        assert metrics[("rtbf_healthy",)] == 0
        starts = iter(range(5120, len(SAMPLES), 256))
        wait_for(lambda: len(exchange(start := next(starts), start + 256)) and live.ask("/healthz")[0] == 200)


def test_a_stuck_loop_is_unwell_whatever_the_feed_last_did():
    assert ailment({"loop_age_s": 0.1, "feed": "flowing"}) is None
    assert "has not turned for 9 s" in ailment({"loop_age_s": 9.0, "feed": "flowing"})


def test_browsers_that_neither_finish_nor_read_hold_nothing_up(tmp_path):
    beamformer = Beamformer.from_config(write(tmp_path / "radio.toml", NAMED))
    requests = (b"GET /page/state HTTP/1.1\r\nHost: localhost\r\n\r\n", b"GET / HTTP/1.1\r\nHo", b"")
    with running(FED) as live, exchanging(live) as exchange, ExitStack() as browsers:
        for i, start in enumerate(range(0, 2 * MAX_CONNECTIONS * 512, 512)):
            browser = browsers.enter_context(socket.socket())
            browser.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            browser.connect(("127.0.0.1", live.port))
            browser.sendall(requests[i % len(requests)])
            expected = beamformer.process(SAMPLES[start : start + 512])
            np.testing.assert_array_equal(exchange(start, start + 512), expected)
        assert live.ask("/metrics")[0] == 200
        live.process.terminate()
        assert live.process.wait(8) == 0, "an idle browser is given 10 s, and must not be waited for"


def test_the_pattern_is_that_of_the_weights(idle):
    idle.client.steer(azimuth_deg=20)
    plot = wait_for(
        lambda: (s := json.loads(idle.ask("/page/state")[1]))["beams"][0]["azimuth_deg"] == 20 and s
    )["plot"]
    [(name, pattern_db)] = plot["patterns_db"]
    # Before any input the beam is delay-and-sum.
    shift = np.sin(np.radians(np.arange(-180, 180, 0.5))) - np.sin(np.radians(20))
    gain = np.abs(np.exp(1j * np.pi * np.outer(shift, np.arange(4))).mean(axis=1))
    np.testing.assert_allclose(10 ** (np.array(pattern_db) / 20), gain, atol=0.007)
    assert (name, plot["facing_deg"]) == (MARKUP, 0)


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.test"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Origin": ""},
        {"Origin": "http://rebound.test", "Host": "rebound.test"},
        {"Origin": "http://localhost.rebound.test", "Host": "localhost.rebound.test"},
    ],
)
def test_another_site_cannot_act(headers, idle):
    before = idle.azimuths_deg()
    assert idle.act(STEER | {"azimuth_deg": 77}, **headers)[0] == 403
    assert idle.azimuths_deg() == before


@pytest.mark.parametrize("path", ["/", "/page/state", "/metrics", "/healthz"])
def test_another_sites_name_reads_nothing(path, idle):
    assert idle.ask(path, Host="localhost")[0] == 200
    assert idle.ask(path, Host="rebound.test") == (
        403,
        "unknown Host; add its name to monitor.allowed_hosts\n",
    )


@pytest.mark.parametrize("headers", [{}, {"Origin": "https://proxy.test", "Host": "proxy.test"}])
def test_the_page_can_act_directly_or_through_a_listed_proxy(headers, idle):
    idle.client.steer(azimuth_deg=20)
    assert idle.act(STEER, **headers)[0] == 200
    assert idle.azimuths_deg() == [-7]


def test_bad_requests_are_refused_with_their_cause(idle):
    origin = {"Origin": idle.url.rstrip("/")}
    assert idle.act({"command": "reload"}) == (
        403,
        "the page may only steer, lock, unlock, freeze, resume, reset\n",
    )
    assert idle.act({"command": ["steer"]})[0] == 403
    code, text = idle.act(STEER | {"azimuth_deg": 999})
    assert (code, "azimuth_deg = 999" in text) == (400, True)
    assert idle.ask("/page/command", "{", **origin)[0] == 400
    assert idle.ask("/page/command", "", **origin, **{"Content-Length": "99999999999"})[0] == 413
    assert idle.ask("/../server.py")[0] == 404
    with socket.create_connection(("127.0.0.1", idle.port), 60) as endless, suppress(ConnectionError):
        endless.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\nX: " + b"x" * MAX_REQUEST_BYTES + b"\r\n\r\n")
        assert endless.recv(1) == b""
    assert idle.ask("/healthz")[0] == 200


def test_a_password_guards_every_route_and_read_only_every_action(tmp_path):
    (tmp_path / "password").write_text(PASSWORD + "\r\n", "utf-16")
    basic = "Basic " + base64.b64encode(f"anyone:{PASSWORD}".encode()).decode()
    with running(FED, f"password_file = '{tmp_path}/password'\nread_only = true") as live:
        for path in ("/", "/monitor.js", "/page/state", "/metrics", "/healthz"):
            for wrong in ("", "Basic ?", "Basic é", basic[:-4], f"Bearer {PASSWORD[:-1]}".encode()):
                assert live.ask(path, Authorization=wrong)[0] == 401
            for right in (basic, f"Bearer {PASSWORD}".encode()):
                assert live.ask(path, Authorization=right)[0] == 200
        assert live.act(STEER)[0] == live.listen("main")[0] == 401
        assert live.act(STEER, Authorization=basic) == (403, "this monitor is read-only\n")
        assert live.azimuths_deg() == [20]


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "box.test"])
def test_off_loopback_it_needs_a_good_password(host, tmp_path):
    with pytest.raises(ConfigError, match="needs password_file"):
        load_config(write(tmp_path / "open.toml", f'{RADIO}[monitor]\nhost = "{host}"'))
    table = parse_table(MonitorConfig, {"host": host, "password_file": write(tmp_path / "password", "short")})
    with pytest.raises(ConfigError, match="at least 12 characters"):
        Access(table)
    write(table.password_file, PASSWORD)
    access = Access(table)
    assert not access.admits("")
    assert access.knows_host("192.0.2.1:8750")
    assert not access.knows_host("rebound.test:8750")


@pytest.mark.parametrize(
    ("keys", "code"),
    [("", 200), ("listen = false", 403), ("read_only = true", 403), ("read_only = true\nlisten = true", 200)],
)
def test_who_may_listen(keys, code, rig):
    monitor = {"port": 0} | tomllib.loads(keys)
    daemon = rig.start(AUDIO, monitor=monitor)
    live = Live(None, daemon.client)
    assert live.listen("main")[0] == code
    assert json.loads(live.ask("/page/state")[1])["may_listen"] == (code == 200)
    assert live.listen("main", Origin="http://other.test")[0] == 403


def test_a_listener_gets_the_beam_or_the_microphone_as_it_is(rig):
    samples, feed, tap = scene(4096, "audio"), rig.feed(), rig.tap()
    daemon = rig.start(AUDIO, monitor={"port": 0})
    live = Live(None, daemon.client)
    assert [live.listen(column) for column in ("main", 2)] == [(200, b"")] * 2
    feed.send(samples)
    daemon.wait_for_input(len(samples))
    assert live.listen(2, 0)[1] == samples[:, 2].tobytes()
    beam = np.frombuffer(live.listen("main", 0)[1], "<f4")
    assert len(beam) > 3000
    np.testing.assert_array_equal(beam, tap.read(len(beam))[1])
    for column, start in ("other", 0), (4, 0), (None, 0), ([], 0), ("main", "0"):
        assert live.listen(column, start)[0] == 400
