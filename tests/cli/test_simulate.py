import re
import subprocess
import tempfile

import numpy as np
import pytest
import soundfile

from rtbf.config.load import load_config
from rtbf.events import Events
from rtbf.simulator.scene import Scene
from rtbf.sources.open import open_source
from tests.cli.scenes import RADIO, rtbf, write
from tests.conftest import ROOT
from tests.waiting import wait_for


def test_a_recording_holds_the_scene_and_its_clean_emitters(tmp_path):
    config = ROOT / "configs" / "simulated-sonar.toml"
    files = ("-o", tmp_path / "mix.wav", "--clean", tmp_path / "clean.npy")
    assert rtbf("simulate", config, "--duration", 0.3, *files) == 0
    scene, (samples, rate_hz) = Scene(load_config(config)), soundfile.read(tmp_path / "mix.wav")
    assert rate_hz == 16000
    np.testing.assert_array_equal(samples, scene.samples(0, 4800))
    np.testing.assert_array_equal(np.load(tmp_path / "clean.npy"), scene.clean(0, 4800))


@pytest.mark.parametrize(
    "socket",
    [
        'connect = "{}"\npattern = "pushpull"',
        'bind = "{}"\npattern = "pushpull"\nformat = "gnuradio"\npass_tags = true',
    ],
)
def test_a_daemons_configuration_is_enough_to_feed_it(socket, tmp_path, rtbf_command):
    with tempfile.TemporaryDirectory() as short:
        source = '[source]\nkind = "zmq"\n' + socket.format(f"ipc://{short}/feed")
        config = load_config(path := write(tmp_path / "daemon.toml", RADIO + source))
        reader = open_source(config, Events())
        with subprocess.Popen([*rtbf_command, "simulate", path, "--duration", "0.1"]) as simulator:
            blocks = []
            while sum(map(len, blocks)) < 10_000:
                blocks.append(wait_for(lambda: reader.read(60)).samples)
        reader.close()
    assert simulator.returncode == 0
    np.testing.assert_array_equal(np.concatenate(blocks), Scene(config).samples(0, 10_000))


def test_the_score_shows_mvdr_cancelling_a_target_that_the_robust_beam_keeps(capsys):
    assert rtbf("simulate", ROOT / "configs" / "simulated-radio.toml", "--score", "--duration", 0.5) == 0
    time_s, robust, optimum, mvdr, _ = map(float, re.findall(r"-?[\d.]+", capsys.readouterr().out)[-5:])
    assert time_s == 0.5
    assert 19.5 < optimum < 20.2
    assert mvdr + 10 < robust <= optimum


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-o", "x.npy"], "--duration"),
        (["-o", "x.npy", "--duration", "nan"], "duration_s"),
        (["-o", "x.npy", "--clean", "./x.npy", "--duration", "1"], "different files"),
        (["--scene", "radio.toml"], 'no [source] of kind "simulator"'),
        (["--bind", "5555"], "must look like tcp://"),
    ],
)
def test_bad_usage_is_named(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert rtbf("simulate", write(tmp_path / "radio.toml", RADIO), *flags) == 2
    assert message in capsys.readouterr().err


def test_the_two_names_of_one_sigmf_recording_are_not_two_outputs(tmp_path, capsys):
    outputs = ("-o", tmp_path / "a.sigmf-meta", "--clean", tmp_path / "a.sigmf-data")
    assert rtbf("simulate", write(tmp_path / "radio.toml", RADIO), "--duration", 0.01, *outputs) == 2
    assert "different files" in capsys.readouterr().err
