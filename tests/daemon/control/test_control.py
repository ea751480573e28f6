import json

import numpy as np
import pytest
import zmq

import rtbf
from rtbf.formats import native
from tests.daemon.harness import AUDIO, FRAME, IQ, faults, reference, scene, toml, tone

SAMPLES = scene(24 * FRAME)
N, HALF = len(SAMPLES), len(SAMPLES) // 2
ASIDE = {"name": "aside", "azimuth_deg": -25, "method": "mvdr"}


def across(rig, config, change, samples=SAMPLES):
    """Make a change in mid-frame and mid-stream. Return its index and the tap."""
    feed, tap, daemon = rig.feed(), rig.tap(), rig.start(config)
    feed.send(samples, 0, HALF + 10)
    daemon.wait_for_input(HALF + 10)
    index = change(daemon.client)
    feed.send(samples, HALF + 10)
    daemon.wait_for_input(N)
    assert daemon.stop()["samples"] == {"in": N, "processed": N, "lost": {}}
    return index, tap


def in_library(config, change, samples=SAMPLES):
    beamformer = rtbf.Beamformer.from_config(config)
    before = beamformer.process(samples[: HALF + 10])[:, 0]
    change(beamformer)
    return np.concatenate([before, beamformer.process(samples[HALF + 10 :])[:, 0], beamformer.flush()[:, 0]])


@pytest.mark.parametrize("config", [IQ, AUDIO], ids=["iq", "audio"])
def test_steering_lands_at_the_index_in_the_reply(rig, config):
    samples, steered = scene(N, config["signal"]["kind"]), config | {"beam": [{"azimuth_deg": -40}]}
    index, tap = across(rig, config, lambda client: client.steer(np.float32(-40)), samples)
    indices, values = tap.read(N)
    np.testing.assert_array_equal(indices, np.arange(N))
    np.testing.assert_array_equal(values, in_library(config, lambda b: b.reconfigure(steered), samples))
    first_changed = np.flatnonzero(values != reference(config, samples)[:, 0])[0]
    assert index <= first_changed < index + 64


@pytest.mark.parametrize("command", ["freeze", "reset"])
def test_freeze_and_reset_land_between_frames(rig, command):
    index, tap = across(rig, IQ, lambda client: getattr(client, command)())
    change = {"freeze": lambda b: setattr(b, "frozen", True), "reset": lambda b: b.reset()}[command]
    assert index == HALF
    np.testing.assert_array_equal(tap.read(N)[1], in_library(IQ, change))
    assert not np.array_equal(tap.read(N)[1], reference(IQ, SAMPLES)[:, 0])


def test_steering_does_not_click(rig):
    clean = (tone(N)[:, None] * np.exp(1j * np.pi * np.sin(np.radians(20)) * np.arange(4))).astype("c8")
    config = IQ | {"beam": [{"azimuth_deg": 20, "method": "delay-and-sum"}]}
    _, tap = across(rig, config, lambda client: client.steer(-10), clean)
    gain = tap.read(N)[1] / tone(N)
    assert abs(gain[0] - 1) < 1e-3
    assert abs(gain[-1]) < 0.1
    assert np.abs(np.diff(gain)).max() < 0.05


def wandering(config, azimuths_deg):
    """A source that is at each azimuth for 24 frames. As sound, it comes in bursts."""
    rng, n_samples = np.random.default_rng(0), 24 * FRAME
    for sine in np.sin(np.radians(azimuths_deg)):
        source, *noise = rng.standard_normal((5, n_samples))
        if config is IQ:
            yield 9 * source[:, None] * np.exp(1j * np.pi * sine * np.arange(4)) + np.transpose(noise)
        else:
            source[: n_samples // 2] = 0
            cycles = np.outer(np.fft.rfftfreq(n_samples, 1 / 16000), 0.05 * np.arange(4) * sine / 343)
            yield 0.1 * np.fft.irfft(np.fft.rfft(source)[:, None] * np.exp(2j * np.pi * cycles), axis=0)


@pytest.mark.parametrize("config", [IQ, AUDIO], ids=["iq", "audio"])
@pytest.mark.parametrize("steer", [{"azimuth_deg": 0}, {"elevation_deg": 3}], ids=["back", "up"])
def test_a_tracking_beam_is_steered_from_where_it_has_got_to(rig, config, steer):
    samples, feed = np.concatenate(list(wandering(config, np.arange(0, 50, 2)))), rig.feed()
    beam = {"azimuth_deg": 0, "track": True}
    daemon = rig.start(config | {"beam": [beam], "sink": [], "covariance": {"memory_samples": 8 * FRAME}})
    feed.send(samples, size=8192)
    tracked_deg = daemon.wait_for_input(len(samples))["beams"][0]["azimuth_deg"]
    assert tracked_deg > 30
    daemon.client.steer(**steer)
    (beam,) = daemon.client.status()["beams"]
    expected = {"azimuth_deg": tracked_deg, "elevation_deg": 0} | steer
    assert {key: beam[key] for key in expected} == pytest.approx(expected, abs=1)


def test_frozen_weights_stay_until_resumed(rig):
    feed, tap, daemon = rig.feed(), rig.tap(), rig.start()
    weights = []
    for quarter, command in enumerate(["resume", "freeze", "freeze", "resume"]):
        getattr(daemon.client, command)()
        feed.send(SAMPLES, quarter * N // 4, (quarter + 1) * N // 4)
        tap.read((quarter + 1) * N // 4)
        weights.append(daemon.client.weights()["main"])
        if quarter == 2:
            np.testing.assert_allclose(
                tap.read(0)[1][-9:], SAMPLES[: 3 * N // 4][-9:] @ weights[2][0].conj(), atol=1e-4
            )
    np.testing.assert_array_equal(weights[1], weights[2])
    assert not np.array_equal(weights[2], weights[3])


def test_a_beam_comes_and_goes_and_the_other_is_untouched(rig):
    feed, tap, daemon = rig.feed(), rig.tap(), rig.start()
    feed.send(SAMPLES, 0, 1024)
    tap.read(1024)
    assert daemon.client.add_beam(**ASIDE) == 1024
    feed.send(SAMPLES, 1024, 3072)
    tap.read(2048, "aside")
    assert daemon.client.remove_beam("aside") == 3072
    feed.send(SAMPLES, 3072)
    np.testing.assert_allclose(tap.read(N)[1], reference(IQ, SAMPLES)[:, 0], atol=1e-4)
    np.testing.assert_array_equal(tap.read(2048, "aside")[0], np.arange(1024, 3072))


def test_a_calibration_is_applied(rig):
    path, channels = rig.folder / "calibration.toml", [{"channel": i, "phase_deg": 15 * i} for i in range(4)]
    path.write_text(toml({"version": 1, "kind": "iq", "channels": channels}))
    calibrated = IQ | {"array": IQ["array"] | {"calibration": path}}
    _, tap = across(rig, IQ, lambda client: client.calibrate(path))
    np.testing.assert_array_equal(tap.read(N)[1], in_library(IQ, lambda b: b.reconfigure(calibrated)))
    assert not np.array_equal(tap.read(N)[1], reference(IQ, SAMPLES)[:, 0])


def test_a_bad_change_leaves_everything_as_it_was(rig):
    def reload(client, **tables):
        rig.write_config(IQ | {"beam": [ASIDE]}, **tables)
        client.reload()

    (rig.folder / "empty.toml").touch()
    refusals = {
        "azimuth_deg = 400": lambda client: client.steer(400),
        "finite": lambda client: client.steer(float("nan")),
        "steer needs": lambda client: client.steer(),
        "did you mean 'main'": lambda client: client.steer(0, beam="mian"),
        "needs signal.carrier_hz": lambda client: client.steer(0, range_m=5),
        "is taken": lambda client: client.add_beam("main", 0),
        "did you mean 'spread_deg'": lambda client: client.add_beam("b", 0, spread=3),
        "last beam": lambda client: client.remove_beam("main"),
        "absent.toml": lambda client: client.calibrate(rig.folder / "absent.toml"),
        "empty.toml": lambda client: client.calibrate(rig.folder / "empty.toml"),
        r"\[sink\] cannot change": lambda client: reload(client, sink={"pattern": "pubsub"}),
        "array.channels cannot change": lambda client: reload(client, array=IQ["array"] | {"n_sensors": 5}),
        "memory_s = -1": lambda client: reload(client, covariance={"memory_s": -1}),
    }

    def try_all(client):
        for error, change in refusals.items():
            with pytest.raises(rtbf.ControlError, match=error) as caught:
                change(client)
            assert caught.value.refused
        assert faults(client.status()) == {"refused_commands": len(refusals)}

    _, tap = across(rig, IQ, try_all)
    np.testing.assert_array_equal(tap.read(N)[1], reference(IQ, SAMPLES)[:, 0])


def test_any_request_gets_an_answer(rig):
    daemon, socket = rig.start(), rig.socket(zmq.REQ)
    socket.connect(daemon.addresses["control"])
    requests = {
        "not UTF-8 JSON": [b"\x80\x04K\x01."],
        "one frame": [b"{}", b"{}"],
        "command: is required": [b"{}"],
        "speaks version 1": [b'{"v": 2, "command": "status"}'],
        "did you mean 'status'": [b'{"command": "stats"}'],
        "does not apply to reset": [b'{"command": "reset", "beam": "main"}'],
        "nested too deeply": [b'{"command": "add", "settings": {"a": ' + b"[" * 600 + b"]" * 600 + b"}}"],
    }
    for error, frames in requests.items():
        socket.send_multipart(frames)
        reply = socket.recv_json()
        assert (reply["v"], reply["ok"]) == (1, False)
        assert error in reply["error"]
    socket.send_json({"command": "steer", "azimuth_deg": 5})
    assert socket.recv_json() == {"v": 1, "ok": True, "index": 0}


def test_a_command_that_timed_out_is_never_delivered(rig):
    address = rig.address("control")
    client = rtbf.Client(address, timeout_s=0.05)
    with pytest.raises(rtbf.ControlError, match="no answer") as caught:
        client.freeze()
    assert not caught.value.refused
    assert not rig.start(control={"bind": address}).client.status()["frozen"]


def test_weights_and_status_are_published(rig):
    telemetry = {"bind": rig.address("telemetry"), "weights_interval_s": 0, "status_interval_s": 0.02}
    feed, daemon = rig.feed(), rig.start(IQ | {"beam": [*IQ["beam"], ASIDE], "sink": []}, telemetry=telemetry)
    socket = rig.subscriber(rig.address("telemetry")).socket
    topic, status = socket.recv_multipart()
    assert (topic, json.loads(status)["v"], json.loads(status)["feed"]) == (b"status/", 1, "waiting")
    feed.send(SAMPLES, 0, 2 * FRAME)
    published = {}
    while len(published) < 4:
        if (frames := socket.recv_multipart())[0] != b"status/":
            block = native.decode(frames)
            published[frames[0].decode(), block.index] = block.samples
    assert list(published) == [
        (f"weights/{name}/", i) for i in (FRAME, 2 * FRAME) for name in ("main", "aside")
    ]
    for name, weights in daemon.client.weights().items():
        np.testing.assert_array_equal(
            published[f"weights/{name}/", 2 * FRAME], weights.astype("c8"), strict=True
        )


def test_ctl_finds_the_daemon_and_does_everything(rig, cli):
    assert cli("ctl", "status")[::2] == (
        1,
        "rtbf: found no running daemon; if it has a control.bind, give that address\n",
    )
    feed, tap, daemon = rig.feed(), rig.tap(), rig.start()
    feed.send(SAMPLES)
    tap.read(N)
    done = (0, f"done, from sample {N} on\n")
    assert cli("ctl", "steer", "-30", "--elevation", "5")[:2] == done
    assert cli("ctl", "add", "b", "10", "method=mvdr", "spread_deg=2.5")[:2] == done
    assert cli("ctl", "freeze")[:2] == done
    rows = [line.split() for line in cli("ctl", "status")[1].splitlines()]
    assert ["samples", f"{N:,}", "processed,", "none", "lost"] in rows
    assert ["adaptation", "frozen"] in rows
    assert {("main", "inner-socp", "-30.0", "5.0"), ("b", "mvdr", "10.0", "0.0")} <= {
        tuple(r[:4]) for r in rows
    }
    weights = np.array(json.loads(cli("ctl", "--json", "weights")[1])["b"]) @ [1, 1j]
    np.testing.assert_array_equal(weights, daemon.client.weights()["b"])
    assert cli("ctl", "weights")[1].startswith("main bin 0: ")
    code, _, error = cli("ctl", "steer", "0")
    assert (code, error.splitlines()[-1]) == (
        2,
        "rtbf: beam: is required when there are several; choose from main, b",
    )
    for words in (["remove", "b"], ["resume"], ["reset"], ["reload"]):
        assert cli("ctl", *words)[:2] == done
    status = json.loads(cli("ctl", "status", "--json")[1])
    assert ([beam["azimuth_deg"] for beam in status["beams"]], status["frozen"]) == ([20], False)


def test_several_daemons_share_a_feed_each_with_its_own_beams(rig, cli):
    feed, beams = rig.feed(zmq.XPUB, xpub_verbose=True), {"site": IQ["beam"][0], "site-2": ASIDE}
    for name, beam in beams.items():
        source = {"pattern": "pubsub", "queue_s": 600}
        rig.start(IQ | {"beam": [beam]}, name="site", source=source, sink={"bind": rig.address(name)})
        feed.wait_for_reader()
    feed.send(SAMPLES)
    for name, beam in beams.items():
        values = rig.tap(address=rig.address(name)).read(N, beam["name"])[1]
        np.testing.assert_array_equal(values, reference(IQ | {"beam": [beam]}, SAMPLES)[:, 0])
    assert sorted(line.split()[0] for line in cli("ctl", "list")[1].splitlines()) == list(beams)
    assert "several daemons are running" in cli("ctl", "freeze")[2]
    assert cli("ctl", "-d", "site-2", "freeze")[0] == 0
    assert [rtbf.Client(name).status()["frozen"] for name in beams] == [False, True]
