"""`rtbf run` as a process: its flags, signals, exit codes and logs."""

import argparse
import json
import signal
from datetime import UTC, datetime
from urllib.request import urlopen

import numpy as np
import pytest
import zmq

from rtbf.cli import run
from rtbf.config.load import load_config
from tests.conftest import ROOT
from tests.daemon.harness import AUDIO, FRAME, IQ, faults, reference, scene
from tests.waiting import wait_for

SAMPLES = scene(20 * FRAME + 100)
N = len(SAMPLES)
HANG_DISK = "import threading, rtbf.sinks.rotation as r; r.Parts.write = lambda *_: threading.Event().wait()"
WATCH_COMPILER = """
import logging, sys, numba.core.event

class Watch(numba.core.event.Listener):
    def on_start(self, event):
        logging.getLogger("rtbf").info("compiling", extra={"event": "compiler"})
    def on_end(self, event):
        pass

numba.core.event.register("numba:compiler_lock", Watch())
"""
REPORT_BLAS = """
import atexit, logging, threadpoolctl

@atexit.register
def report():
    threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    logging.getLogger("rtbf").info("threads", extra={"event": "blas", "threads": threads})
"""


def stop_in_time(daemon):
    signalled = datetime.now(UTC)
    assert daemon.stop() == 0
    assert (datetime.fromisoformat(daemon.logged("stopped")["time"]) - signalled).total_seconds() < 2


def configured(*words):
    parser = argparse.ArgumentParser()
    run.add_arguments(parser)
    return run._load(parser.parse_args(map(str, words))).to_dict()


@pytest.mark.parametrize(
    ("words", "source", "sinks"),
    [
        ("--array respeaker-usb-4", {"kind": "soundcard"}, ["zmq"]),
        (
            "--array ps3-eye --device Eye --play -o a.wav",
            {"kind": "soundcard", "device": "Eye"},
            ["file", "soundcard"],
        ),
        ("--array kraken-circle --spacing 0.1", {"kind": "kraken"}, ["zmq"]),
        ("--array kraken-line --kraken [::1]:5005", {"kind": "kraken", "host": "::1", "port": 5005}, ["zmq"]),
        ("--array ps3-eye --connect ipc:///a -o a.wav", {"kind": "zmq", "connect": "ipc:///a"}, ["file"]),
        ("--array positions.csv", {"kind": "zmq"}, ["zmq"]),
    ],
)
def test_flags_stand_in_for_a_configuration(words, source, sinks):
    config = configured(*words.split(), "--azimuth", 45)
    assert (config["source"], [sink["kind"] for sink in config["sink"]]) == (source, sinks)


def test_flags_amend_a_configuration():
    config = configured(
        ROOT / "configs/gnuradio.toml", "--connect", "ipc:///a", "--monitor", 0, "--record", "/r.npy"
    )
    assert config["source"] == {"kind": "zmq", "format": "gnuradio", "connect": "ipc:///a", "pass_tags": True}
    assert (config["monitor"], config["record"]) == ({"port": 0}, {"path": "/r.npy"})
    assert config["sink"][0]["format"] == "gnuradio"


@pytest.mark.parametrize("name", ["zmq-iq", "second-daemon"])
def test_the_example_configuration_runs(rig, name):
    config = load_config(ROOT / f"configs/{name}.toml").to_dict() | {"telemetry": {"bind": rig.address("t")}}
    del config["source"], config["sink"]
    feed, samples = rig.feed(), scene(2048, n_channels=8)
    rig.start(config)
    feed.send(samples)
    values = rig.tap().read(2048, config["beam"][-1]["name"])[1]
    np.testing.assert_array_equal(values, reference(config, samples)[:, -1])


def test_with_no_configuration_file(rig):
    samples, feed = scene(N, "audio"), rig.feed(zmq.XPUB)
    daemon = rig.spawn(
        "--array", "respeaker-hat-4", "--azimuth", 45, "--connect", rig.address("in"), "-o", "b.npy"
    )
    feed.wait_for_reader()
    feed.send(samples, size=N, sample_rate_hz=8000)
    daemon.wait_for_input(N)
    assert daemon.stop() == 0
    config = {
        "signal": {"kind": "audio", "sample_rate_hz": 8000},
        "array": {"preset": "respeaker-hat-4"},
        "beam": [{"azimuth_deg": 45}],
    }
    np.testing.assert_array_equal(np.load(rig.folder / "b.npy"), reference(config, samples))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["SIGINT", "SIGTERM"])
def test_a_signal_flushes_and_closes(rig, number):
    blas = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"])
    feed, tap, daemon = rig.feed(), rig.tap(), rig.spawn(rig.write_config(), prelude=REPORT_BLAS, env=blas)
    feed.send(SAMPLES)
    daemon.wait_for_input(N)
    # As an impatient user would, until the process is gone.
    wait_for(lambda: daemon.process.send_signal(number) or daemon.process.poll() is not None)
    assert daemon.process.returncode == 0
    np.testing.assert_array_equal(tap.read(N)[1], reference(IQ, SAMPLES)[:, 0])
    stopped = daemon.logged("stopped")
    assert (stopped["samples"], faults(stopped)) == ({"in": N, "processed": N, "lost": {}}, {})
    assert {"v", "time", "level", "message"} <= stopped.keys()
    assert [path for path in rig.folder.rglob("*") if path.is_socket()] == [rig.folder / "in"]
    assert set(daemon.logged("blas")["threads"]) == {1}


def test_a_signal_gets_past_a_blocked_sink(rig):
    sinks = [
        {"kind": "zmq", "pattern": "pushpull", "bind": rig.address("out")},
        {"kind": "file", "path": "b.npy"},
    ]
    feed, daemon = rig.feed(), rig.spawn(rig.write_config(IQ | {"sink": sinks}))
    feed.send(SAMPLES, size=N)
    daemon.wait_for(lambda status: status["feed"] == "blocked")
    stop_in_time(daemon)
    assert faults(daemon.logged("stopped")) == {"undelivered_samples": N}
    np.testing.assert_array_equal(np.load(rig.folder / "b.npy"), reference(IQ, SAMPLES))


def test_a_signal_gets_past_a_disk_that_hangs_for_good(rig):
    sinks = [
        {"kind": "file", "path": "b.npy"},
        {"kind": "zmq", "pattern": "pushpull", "bind": rig.address("out")},
    ]
    feed, tap, daemon = (
        rig.feed(),
        rig.tap(),
        rig.spawn(rig.write_config(IQ | {"sink": sinks}), prelude=HANG_DISK),
    )
    feed.send(SAMPLES)
    daemon.wait_for_input(N)
    stop_in_time(daemon)
    assert faults(daemon.logged("stopped")) == {"forced_stops": 1}
    np.testing.assert_array_equal(tap.read(N)[1], reference(IQ, SAMPLES)[:, 0])


def test_a_signal_does_not_wait_for_the_compiler(rig):
    hang = "import threading, rtbf; rtbf.Beamformer.compile_kernels = lambda _: threading.Event().wait()"
    daemon = rig.spawn(rig.write_config(), prelude=hang)
    daemon.logged("starting")
    assert daemon.stop() == 0


@pytest.mark.parametrize(
    "worker", ["pipeline.pipeline.Pipeline.carry_out", "daemon.control.server.ControlSocket._answer"]
)
def test_a_worker_that_dies_ends_the_process(rig, worker):
    die = f"import rtbf.daemon.service; rtbf.{worker} = lambda *_: 1 / 0"
    config = rig.write_config(IQ | {"sink": [{"kind": "file", "path": "b.npy"}]})
    feed, daemon, socket = rig.feed(), rig.spawn(config, prelude=die), rig.socket(zmq.REQ)
    daemon.logged("ready")
    feed.send(SAMPLES, 0, 4 * FRAME, size=N)
    daemon.logged("feed_started")
    socket.connect(daemon.addresses["control"])
    socket.send_json({"command": "steer", "azimuth_deg": 0})
    assert "ZeroDivisionError" in daemon.logged("failed")["traceback"]
    assert daemon.process.wait(60) == 1
    assert daemon.logged("stopped")["samples"]["processed"] == 4 * FRAME
    np.testing.assert_array_equal(np.load(rig.folder / "b.npy"), reference(IQ, SAMPLES[: 4 * FRAME]))


def test_a_loop_that_dies_ends_the_process_even_if_the_disk_hangs(rig):
    die = (
        "import rtbf.daemon.gauges as g; g.Timing.percentiles_s = lambda t: 1 / 0 if t.latencies_s else None"
    )
    config = rig.write_config(IQ | {"sink": [{"kind": "file", "path": "b.npy"}]})
    feed, daemon = rig.feed(), rig.spawn(config, prelude=f"{HANG_DISK}\n{die}")
    feed.send(SAMPLES)
    assert "ZeroDivisionError" in daemon.logged("failed")["traceback"]
    assert daemon.process.wait(60) == 1


def test_sighup_reloads_or_says_why_not(rig):
    daemon = rig.spawn(rig.write_config())
    daemon.logged("ready")
    rig.write_config(beam=[{"azimuth_deg": 5}, {"azimuth_dg": 6}])
    daemon.process.send_signal(signal.SIGHUP)
    assert "did you mean 'azimuth_deg'" in daemon.logged("refused_commands")["message"]
    assert [beam["azimuth_deg"] for beam in daemon.client.status()["beams"]] == [20]
    rig.write_config(beam=[{"azimuth_deg": 5}, {"azimuth_deg": 6}])
    daemon.process.send_signal(signal.SIGHUP)
    assert daemon.logged("command")["message"] == "reload at sample 0"
    assert [beam["azimuth_deg"] for beam in daemon.client.status()["beams"]] == [5, 6]


def test_a_source_that_ends_is_delivered_whole_and_ends_the_daemon(rig):
    np.save(rig.folder / "in.npy", SAMPLES)
    daemon = rig.spawn(rig.write_config(IQ | {"source": {"kind": "file", "path": "in.npy"}}))
    np.testing.assert_array_equal(rig.tap().read(N)[1], reference(IQ, SAMPLES)[:, 0])
    assert daemon.logged("stopped")["samples"] == {"in": N, "processed": N, "lost": {}}
    assert daemon.process.wait(60) == 0


@pytest.mark.parametrize(
    ("changes", "code", "error"),
    [
        ({"source": {"patern": "pubsub"}}, 2, "did you mean 'pattern'"),
        ({"sink": {"beams": ["other"]}}, 2, "there is no beam 'other'"),
        ({"sink": {"bind": "ipc://absent/out"}}, 1, "cannot bind"),
    ],
)
def test_a_failure_to_start_has_its_exit_code_and_no_traceback(rig, changes, code, error):
    daemon = rig.spawn(rig.write_config(**changes))
    failed = daemon.logged("failed")
    assert (daemon.process.wait(60), "traceback" in failed) == (code, False)
    assert error in failed["message"]


@pytest.mark.parametrize("config", [IQ, AUDIO], ids=["iq", "audio"])
def test_nothing_is_compiled_after_ready(rig, config):
    kind = config["signal"]["kind"]
    plain = config | {"beam": [{"azimuth_deg": 20, "method": "delay-and-sum"}], "sink": []}
    feed, daemon = rig.feed(), rig.spawn(rig.write_config(plain, monitor={"port": 0}), prelude=WATCH_COMPILER)
    client, samples = daemon.client, scene(400 * FRAME, kind)
    samples[5000, 0], samples[7000] = np.nan, 1e6
    samples[60_000:80_000, 2] = 0
    extra = {"null_width_deg": 4} if kind == "iq" else {"post_filter": True}
    beams = [
        {"track": True, "spread_deg": 5, **extra},
        {"tuning": "paper", "steps_per_frame": 3, "certify": False},
        {"tuning": "paper"},
        {"method": "mvdr"},
        {"method": "closed-form"},
    ]
    if kind == "iq":
        constraint = [{"from_deg": -40, "to_deg": -35, "attenuation_db": 20}]
        beams.append({"constraint": constraint, "solver": "osqp"})
    beams = [{"name": str(i), "azimuth_deg": 20} | beam for i, beam in enumerate(beams)]
    beams += [
        {"name": name, "target": name} for name in ("active", "distinct", "below-noise")[: 2 + (kind == "iq")]
    ]
    for window, start in ("exponential", 0), ("sliding", len(samples) // 2):
        rig.write_config(plain, monitor={"port": 0}, beam=beams, covariance={"window": window})
        client.reload()
        feed.send(samples.astype("c16" if kind == "iq" else "f8"), start + 9, start + 9000, size=777)
        feed.send(samples, start + 9000, start + len(samples) // 2)
        daemon.wait_for_input(start + len(samples) // 2 - 9)
        client.steer(-10, beam="0")
        client.lock(azimuth_deg=-25)
        client.weights()
        client.reset()
        with urlopen(daemon.addresses["monitor"] + "page/state") as reply:
            assert json.load(reply)["plot"]
    assert daemon.stop() == 0
    events = [line.get("event") for line in daemon.log]
    assert "compiler" in events[: events.index("ready")]
    assert "compiler" not in events[events.index("ready") :]
