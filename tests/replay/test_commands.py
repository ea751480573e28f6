"""A run that was steered replays to the files that it wrote."""

from contextlib import closing

import numpy as np
import pytest

from rtbf.config.devices import FileSinkConfig, RecordConfig
from rtbf.config.load import load_config
from rtbf.events import Events
from rtbf.pipeline.commands import Command
from rtbf.pipeline.pipeline import Pipeline
from rtbf.sinks.file import FileSink, InputRecorder
from rtbf.stream import Block, StreamInfo
from tests.cli.scenes import RADIO, rtbf, write
from tests.recordings import noise

COMMANDS = [
    Command(command="steer", azimuth_deg=-10),
    Command(command="add", settings={"name": "second", "azimuth_deg": 50}),
    Command(command="freeze"),
    Command(command="remove", beam="main"),
]


def run_live(folder, name):
    config, events, info = write(folder / "radio.toml", RADIO), Events(), StreamInfo("iq")
    record = RecordConfig(path=folder / "in", rotate_s=0.025, datatype="ci8")
    with (
        closing(InputRecorder(record, info, events, lossless=True)) as recorder,
        closing(
            FileSink(FileSinkConfig(kind="file", path=folder / "live" / name), info, events, lossless=True)
        ) as sink,
    ):
        pipeline = Pipeline(load_config(config), [sink], events, recorder)
        for k, command in enumerate(COMMANDS):
            pipeline.push(Block(1500 * k, noise(1500, 4, "iq", seed=k)))
            pipeline.carry_out(command)
        pipeline.finish()
    return "replay", folder / "in", "-c", config


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("name", "files"),
    [("a.npy", {"a.npy", "a.part0002.npy", "a.part0003.npy"}), ("{beam}.npy", {"main.npy", "second.npy"})],
)
def test_beams_come_and_go_as_they_did(tmp_path, capsys, name, files):
    assert rtbf(*run_live(tmp_path, name), "-o", tmp_path / "again" / name) == 0
    assert contents(tmp_path / "again") == contents(tmp_path / "live")
    assert contents(tmp_path / "again").keys() == files
    summary = capsys.readouterr().out
    assert "beam main at 20 degrees, later at -10 degrees:" in summary
    assert "beam second at 50 degrees:" in summary


def test_they_can_be_ignored_and_scan_reads_past_them(tmp_path):
    replay = run_live(tmp_path, "a.npy")
    assert rtbf(*replay, "-o", tmp_path / "plain.npy", "--ignore-commands") == 0
    np.save(tmp_path / "bare.npy", np.concatenate([noise(1500, 4, "iq", seed=k) for k in range(4)]))
    assert rtbf("replay", tmp_path / "bare.npy", *replay[2:], "-o", tmp_path / "unsteered.npy") == 0
    np.testing.assert_array_equal(np.load(tmp_path / "plain.npy"), np.load(tmp_path / "unsteered.npy"))
    assert rtbf("scan", *replay[1:]) == 0


def test_a_beam_that_is_added_overwrites_no_input(tmp_path, capsys):
    replay = run_live(tmp_path, "a.npy")
    (tmp_path / "second.raw").symlink_to(data := tmp_path / "in.part0001.sigmf-data")
    before = data.read_bytes()
    assert rtbf(*replay, "-o", tmp_path / "{beam}.raw") == 2
    assert "would overwrite the input" in capsys.readouterr().err
    assert (data.read_bytes(), (tmp_path / "main.raw").exists()) == (before, False)
