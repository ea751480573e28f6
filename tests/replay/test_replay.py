import os
import pty
import signal
import subprocess
import tracemalloc

import numpy as np
import pytest
import soundfile

from rtbf import Beamformer
from rtbf.errors import RunError
from rtbf.pipeline.pipeline import Pipeline
from tests.cli.scenes import RADIO, record, rtbf, write


@pytest.fixture
def config(tmp_path):
    return write(tmp_path / "radio.toml", RADIO)


def beamform(config, samples):
    beamformer = Beamformer.from_config(config)
    return np.concatenate([beamformer.process(samples), beamformer.flush()])


def test_replay_gives_the_librarys_samples_and_says_what_happened(config, tmp_path, capsys):
    samples = np.load(record(tmp_path / "in.npy"))
    samples[700, 2] = np.nan
    np.save(tmp_path / "in.npy", samples)
    assert rtbf("replay", tmp_path / "in.npy", "-c", config, "-o", tmp_path / "out.npy") == 0
    out = np.load(tmp_path / "out.npy")
    np.testing.assert_array_equal(out, beamform(config, samples))
    summary = capsys.readouterr().out
    assert "3,000 samples" in summary
    assert f"output {10 * np.log10(np.mean(abs(out) ** 2)):.1f} dB" in summary
    assert summary.endswith("faults: non finite frames: 1\n")


def test_a_preset_and_an_azimuth_need_no_configuration(tmp_path):
    samples = 0.1 * np.random.default_rng(0).standard_normal((4000, 6), np.float32)
    soundfile.write(tmp_path / "talk.wav", samples, 16000, "FLOAT")
    flags = ("--array", "respeaker-usb-4", "--azimuth", 45, "-o", tmp_path / "beam.wav")
    assert rtbf("replay", tmp_path / "talk.wav", *flags) == 0
    out, rate_hz = soundfile.read(tmp_path / "beam.wav", dtype="float32", always_2d=True)
    signal = {"kind": "audio", "sample_rate_hz": rate_hz}
    config = {"signal": signal, "array": {"preset": "respeaker-usb-4"}, "beam": [{"azimuth_deg": 45}]}
    assert rate_hz == 16000
    np.testing.assert_array_equal(out, beamform(config, samples))


def test_a_channel_is_picked_out_of_a_wide_feed(config, tmp_path):
    # The neighbour comes from the beam's own direction, so only the filter can remove it.
    n = np.arange(40_000)
    wanted, neighbour = np.exp(2j * np.pi * 0.21 * n), 100 * np.exp(2j * np.pi * 0.33 * n)
    steering = np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians(20)))
    noise = 0.01 * np.load(record(tmp_path / "in.npy", n_samples=len(n)))
    np.save(tmp_path / "in.npy", np.outer(wanted + neighbour, steering) + noise)
    write(config, RADIO + "[downconvert]\noffset_hz = 20e3\ndecimation = 10")
    assert rtbf("replay", tmp_path / "in.npy", "-c", config, "-o", tmp_path / "out.npy") == 0
    out = np.load(tmp_path / "out.npy")
    assert out.shape == (4000, 1)
    np.testing.assert_allclose(
        out[600:-50, 0], np.exp(2j * np.pi * 0.1 * np.arange(4000))[600:-50], atol=0.05
    )


def test_without_an_output_the_beams_go_to_the_sinks(config, tmp_path, capsys):
    recording = record(tmp_path / "in.npy")
    assert rtbf("replay", recording, "-c", config) == 2
    assert "-o" in capsys.readouterr().err
    write(config, RADIO + '[[sink]]\nkind = "file"\npath = "sink.npy"')
    assert rtbf("replay", recording, "-c", config) == 0
    np.testing.assert_array_equal(np.load(tmp_path / "sink.npy"), beamform(config, np.load(recording)))


def test_a_sound_card_is_not_flooded(config, tmp_path, capsys):
    write(config, RADIO + '[[sink]]\nkind = "soundcard"')
    assert rtbf("replay", record(tmp_path / "in.npy"), "-c", config) == 2
    assert "add --realtime" in capsys.readouterr().err


@pytest.mark.parametrize("output", ["in.npy", "new/../in.npy", "soft.npy", "hard.npy", "rs.npy", "."])
def test_no_input_is_overwritten(output, config, tmp_path, capsys):
    recording = record(tmp_path / "in.npy")
    (tmp_path / "soft.npy").symlink_to(recording)
    (tmp_path / "hard.npy").hardlink_to(recording)
    np.save(tmp_path / "rs.npy", np.ones((4, 4)))
    write(config, RADIO + 'covariance_file = "rs.npy"')
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert rtbf("replay", recording, "-c", config, "-o", tmp_path / output) == 2
    assert "would overwrite the input" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(("fault", "code"), [(RunError("the disk is full"), 1), (KeyboardInterrupt(), 130)])
def test_a_late_failure_leaves_the_earlier_output(fault, code, config, tmp_path, monkeypatch):
    def fail(pipeline):
        raise fault

    monkeypatch.setattr(Pipeline, "finish", fail)
    output = write(tmp_path / "out.npy", "earlier")
    assert rtbf("replay", record(tmp_path / "in.npy"), "-c", config, "-o", output) == code
    assert output.read_text() == "earlier"
    assert {path.name for path in tmp_path.iterdir()} == {"radio.toml", "in.npy", "out.npy"}


def test_a_terminal_shows_progress_and_sigterm_leaves_nothing_behind(config, tmp_path, rtbf_command):
    output = write(tmp_path / "out.npy", "earlier")
    slowly = ("--realtime", "--sample-rate", "5")
    command = [*rtbf_command, "replay", record(tmp_path / "in.npy"), "-c", config, "-o", output, *slowly]
    screen, terminal = pty.openpty()
    with subprocess.Popen(command, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        shown = b""
        while b"0%" not in shown:
            shown += os.read(screen, 1000)
        process.send_signal(signal.SIGTERM)
    os.close(screen)
    assert (process.returncode, output.read_text()) == (143, "earlier")
    assert not list(tmp_path.glob(".*"))


def test_memory_does_not_grow_with_the_recording(config, tmp_path):
    write(config, RADIO.replace("256", "8192") + 'method = "delay-and-sum"')
    peaks = []
    for n_samples in (1000, 200_000, 2_000_000):
        recording = record(tmp_path / "in.npy", n_samples=n_samples)
        if n_samples > 1000:
            tracemalloc.start()
        assert rtbf("replay", recording, "-c", config, "-o", tmp_path / "out.npy") == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_azimuth_points_the_files_beam_and_keeps_its_settings(config, tmp_path):
    recording, method = record(tmp_path / "in.npy"), 'method = "mvdr"\n'
    write(config, RADIO + method)
    flags = ("--azimuth", 5, "--azimuth", -40, "-o", tmp_path / "out.npy")
    assert rtbf("replay", recording, "-c", config, *flags) == 0
    write(config, RADIO.replace("= 20", "= 5") + f"{method}[[beam]]\nazimuth_deg = -40\n{method}")
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), beamform(config, np.load(recording)))


def test_another_array_stays_in_the_files_medium(tmp_path, capsys):
    text = '[signal]\nkind = "iq"\ncarrier_hz = 1e4\n[array]\nfile = "absent.csv"\nspeed_m_s = 1500'
    positions = write(tmp_path / "pair.csv", "0,0\n0,0.075")
    assert rtbf("check", write(tmp_path / "sonar.toml", text), "--array", positions) == 0
    assert "0.075 m, 0.5 wavelengths" in capsys.readouterr().out


def test_a_file_with_a_header_and_nothing_readable_leaves_the_earlier_output(tmp_path, capsys):
    recording, output = tmp_path / "in.flac", write(tmp_path / "out.wav", "earlier")
    soundfile.write(recording, 0.1 * np.random.default_rng(0).standard_normal((8000, 4)), 16000)
    recording.write_bytes(recording.read_bytes()[:200])
    assert rtbf("replay", recording, "--array", "ps3-eye", "--azimuth", 0, "-o", output) == 2
    assert "no sample that can be read" in capsys.readouterr().err
    assert output.read_text() == "earlier"
