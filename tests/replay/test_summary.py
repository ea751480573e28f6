import csv
import json

import numpy as np
import pytest

from rtbf import Beamformer
from rtbf.events import Events
from rtbf.replay.summary import Tally
from rtbf.stream import Block
from tests.cli.scenes import RADIO, rtbf, write
from tests.recordings import noise, write_sigmf


def beam(state):
    return {"name": "main", "target": "active", "azimuth_deg": 3.0, "target_state": state}


def source(number, azimuth_deg, active=True, held_by=None):
    place = {"azimuth_deg": azimuth_deg, "elevation_deg": None if azimuth_deg is None else 20.0}
    return {"id": number, **place, "level_db": -30.0, "active": active, "beam": held_by}


@pytest.mark.parametrize(
    ("looks", "verdict"),
    [
        ({"found": 30, "absent": 70}, "target found 30% of the time"),
        ({"found": 10, "absent": 9990}, "target found under 1% of the time"),
        ({"found": 4, "absent": 96}, "target absent"),
        ({"found": 60, "doubtful": 40}, "target found 60% of the time, unsure 40%"),
        ({"found": 40, "doubtful": 60}, "target doubtful 60% of the time"),
        ({None: 5}, "does not look for its target"),
    ],
)
def test_the_verdict_on_a_beam(looks, verdict):
    tally = Tally()
    tally.write(Block(0, np.full((9, 1), 0.1)), ["main"])
    for state, n_looks in looks.items():
        for _ in range(n_looks):
            tally.look({"beams": [beam(state)], "sources": []})
    assert tally.lines(Events())[0] == f"beam main (active): {verdict}; output -20.0 dB"


def test_sources_stand_where_they_were_heard_and_faults_stand_apart():
    tally, events = Tally(), Events()
    for k in range(10):
        still, walking = (
            source(1, 178.0 if k % 2 == 0 else -176.0, held_by="main"),
            source(2, 10.0 * k, k < 5),
        )
        tally.look(
            {"beams": [beam("found")], "sources": [still, walking, source(3, None), source(4, 9.0, False)]}
        )
    events.count("certificates", n=7)
    events.count("spikes")
    events.lose("overload", 5)
    assert tally.lines(events) == (
        "beam main (active): target found 100% of the time; silent",
        "source 1 at -179 degrees, elevation 20: -30.0 dB, active 100% of the time, in main",
        "source 2 from 0 to 40 degrees, elevation 20: -30.0 dB, active 50% of the time",
        "source 3: -30.0 dB, active 100% of the time",
        "routine: certificates: 7",
        "faults: samples lost (overload): 5, spikes: 1",
    )


def test_the_list_goes_by_stream_time_through_a_gap_and_both_forms_agree(tmp_path, monkeypatch):
    status = Beamformer.status
    known = [source(1, 12.345, held_by='a, "b"'), source(2, None, False)]
    monkeypatch.setattr(Beamformer, "status", lambda self: status(self) | {"sources": known})
    common = {"core:datatype": "cf32_le", "core:num_channels": 4}
    captures = [
        {"core:sample_start": 0, "core:global_index": 70},
        {"core:sample_start": 2500, "core:global_index": 4570},
    ]
    recording = write_sigmf(tmp_path / "in", noise(4000, 4, "iq").tobytes(), common, captures)
    for name in "who.csv", "who.jsonl":
        flags = "--sources", tmp_path / name, "--sources-every", 0.01
        assert rtbf("replay", recording, "-c", write(tmp_path / "radio.toml", RADIO), *flags) == 0

    listed = [source(1, 12.3, held_by='a, "b"'), known[1]]
    assert [json.loads(line) for line in (tmp_path / "who.jsonl").read_text().splitlines()] == [
        {"v": 1, "sample": n, "time_s": n / 1e5, "sources": listed} for n in (1000, 2000, 5000, 6000)
    ]
    rows = list(csv.reader((tmp_path / "who.csv").read_text().splitlines()))
    assert len(rows) == 9
    assert rows[0] == ["v", "sample", "time_s", *listed[0]]
    assert rows[-2:] == [
        ["1", "6000", "0.06", "1", "12.3", "20.0", "-30.0", "1", 'a, "b"'],
        ["1", "6000", "0.06", "2", "", "", "-30.0", "0", ""],
    ]


def test_a_beam_that_points_at_nothing_is_told_where_the_source_is(tmp_path, capsys):
    waves = noise(60_000, 5, "iq")
    steering = np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians(-35)))
    np.save(tmp_path / "in.npy", waves[:, :1] * steering + 0.1 * waves[:, 1:])
    flags = "-c", write(tmp_path / "radio.toml", RADIO), "--azimuth", 20, "--azimuth", -33
    assert rtbf("replay", tmp_path / "in.npy", *flags, "-o", tmp_path / "out.npy") == 0
    astray, right, found = capsys.readouterr().out.splitlines()[1:4]
    assert astray.startswith("  beam main at 20 degrees: target absent;")
    assert right.startswith("  beam beam1 at -33 degrees: target found")
    assert found.startswith("  source 1 at -35 degrees")
    assert found.endswith("in beam1")
