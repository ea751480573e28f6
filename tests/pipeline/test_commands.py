"""Whenever a command comes, the recorded blocks alone give the same beams again."""

import json
from dataclasses import replace

import numpy as np
import pytest

from rtbf.config.load import load_config, parse_table
from rtbf.errors import ConfigError
from rtbf.events import Events
from rtbf.pipeline.commands import Command
from rtbf.pipeline.pipeline import Pipeline
from rtbf.pipeline.state import State
from rtbf.stream import Block, StreamInfo
from tests.daemon.harness import AUDIO, FRAME, IQ, scene

NARROWED = IQ | {"downconvert": {"offset_hz": 1e4, "decimation": 2}}
UNSTATED = AUDIO | {"signal": {"kind": "audio", "frame_samples": FRAME}}
TWO = IQ | {"beam": [{"name": "a", "azimuth_deg": 20}, {"name": "b", "azimuth_deg": -25, "spread_deg": 2}]}


class Kept(list):
    """A sink. `then` is called after each write, as the commands are that come while a sink waits."""

    def then(self):
        pass

    def write(self, block, names):
        self.append((block, tuple(names)))
        self.then()

    def beams(self):
        names = {name for _, names in self for name in names}
        return {n: np.concatenate([b.samples[:, at.index(n)] for b, at in self if n in at]) for n in names}


def start(config, recorder=None):
    out = Kept()
    return Pipeline(load_config(config), [out], Events(), recorder), out


def order(pipeline, name, **arguments):
    pipeline.carry_out(Command(command=name, **arguments))


def replayed(config, recorded, heeds_commands=True):
    pipeline, out = start(config)
    pipeline.settle(StreamInfo(sample_rate_hz=recorded[0][0].sample_rate_hz))
    for block, _ in recorded:
        stored = json.loads(json.dumps({"commands": block.commands, "state": block.state}))
        pipeline.push(replace(block, **stored if heeds_commands else {"commands": (), "state": None}))
    pipeline.finish()
    return pipeline, out.beams()


def aims(pipeline):
    return [(beam["name"], beam["azimuth_deg"]) for beam in pipeline.beamformer.status()["beams"]]


@pytest.mark.parametrize("config", [IQ, NARROWED, AUDIO, UNSTATED], ids=["iq", "narrow", "audio", "unstated"])
@pytest.mark.parametrize("moment", ["at the start", "between blocks", "in a block", "at a gap", "at the end"])
def test_a_replay_repeats_the_commands(config, moment):
    kind, recorded = config["signal"]["kind"], Kept()
    samples, rate_hz = scene(80 * FRAME + 77, kind), 1e6 if kind == "iq" else 16000
    live, out = start(config, recorded)

    def reach(now):
        if now == moment and len(live.config.beam) == 1:
            order(live, "steer", azimuth_deg=-20)
            order(live, "add", settings={"name": "free"})
            order(live, "lock", azimuth_deg=20, timeout_s=0.5)
            order(live, "freeze")
        return True

    live.keep_going = lambda: reach("in a block")
    reach("at the start")
    live.push(Block(0, samples[:1100], rate_hz))
    reach("between blocks")
    live.push(Block(1100, samples[1100:11_000], rate_hz))
    order(live, "resume")
    out.then = lambda: reach("at a gap")
    live.push(Block(12_000, samples[12_000:], rate_hz))
    reach("at the end")
    live.finish()

    expected, (again, beams) = out.beams(), replayed(config, recorded)
    assert aims(again) == aims(live)
    assert beams.keys() == expected.keys() == {"main", "free"}
    for name in expected:
        np.testing.assert_array_equal(beams[name], expected[name])
    unsteered = replayed(config, recorded, heeds_commands=False)[1]
    assert not np.array_equal(unsteered["main"], expected["main"])


def test_a_recording_that_begins_late_starts_with_the_beams_as_they_were():
    (live, _), recorded, samples = start(TWO), Kept(), scene(4 * FRAME)
    live.push(Block(0, samples))
    order(live, "steer", beam="b", azimuth_deg=40)
    live.record(recorded)
    live.push(Block(4 * FRAME, samples))
    order(live, "remove", beam="a")
    live.push(Block(8 * FRAME, samples))
    live.push(Block(12 * FRAME, samples))
    assert aims(replayed(TWO, recorded[:1])[0]) == [("a", 20), ("b", 40)]
    for first in range(3):
        assert aims(replayed(TWO, recorded[first:])[0]) == [("b", 40)]


def test_a_recorded_command_that_does_not_fit_is_counted_and_skipped():
    pipeline, out = start(IQ)
    commands = [
        {"command": "steer", "beam": "other", "azimuth_deg": 1},
        {"command": "save"},
        {"v": 2, "command": "freeze"},
        {"command": "steer", "azimuth_deg": 5},
    ]
    pipeline.push(Block(0, scene(FRAME), commands=tuple(commands)))
    assert pipeline.beamformer.events.counts["refused_commands"] == 3
    assert (aims(pipeline), len(out.beams()["main"])) == ([("main", 5)], FRAME)


def test_commands_in_a_quiet_spell_do_not_pile_up():
    recorded = Kept()
    live, _ = start(IQ, recorded)
    live.push(Block(0, scene(FRAME)))
    for _ in range(130):
        order(live, "freeze")
    assert [(len(block.samples), len(block.commands)) for block, _ in recorded] == [
        (FRAME, 0),
        *[(0, 64)] * 2,
    ]


@pytest.mark.parametrize(
    "commands",
    [
        [],
        [("steer", {"beam": "b", "elevation_deg": 10})],
        [("steer", {"beam": "b", "target": "active"}), ("lock", {"azimuth_deg": 30, "timeout_s": 9})],
        [("steer", {"beam": "b", "target": "active"}), ("steer", {"beam": "b", "azimuth_deg": -25})],
        [("remove", {"beam": "a"}), ("add", {"settings": {"name": "a", "azimuth_deg": 20}})],
        [("remove", {"beam": "b"}), ("add", {"settings": {"name": "b", "azimuth_deg": 3, "method": "mvdr"}})],
        [("add", {"settings": {"target": "distinct"}}), ("remove", {"beam": "a"}), ("remove", {"beam": "b"})],
    ],
)
def test_a_state_brings_back_the_same_beams_in_the_same_columns(commands):
    (live, _), (later, _) = start(TWO), start(TWO)
    for name, arguments in commands:
        order(live, name, **arguments)
    later.restore(parse_table(State, json.loads(json.dumps(live.state().to_dict() or {}))))
    assert later.config.beam == live.config.beam
    assert later.beamformer.status()["beams"] == live.beamformer.status()["beams"]
    assert later.state() == live.state()


def test_a_state_leaves_later_edits_of_the_configuration_in_force():
    live, _ = start(TWO)
    for name in "ab":
        order(live, "steer", beam=name, azimuth_deg=7)
    order(live, "add", settings={"name": "c", "azimuth_deg": 8})
    edited = [{"name": "a", "azimuth_deg": 20, "method": "mvdr"}, {"name": "c", "azimuth_deg": 50}]
    later, _ = start(IQ | {"beam": edited})
    later.restore(live.state())
    assert (aims(later), later.config.beam[0].method) == ([("a", 7), ("c", 50)], "mvdr")
    assert later.beamformer.events.counts["refused_commands"] == 2


@pytest.mark.parametrize(
    ("array", "arguments", "error"),
    [
        (IQ["array"], {}, "heard nobody"),
        (IQ["array"], {"source": 4}, "no such source; there are none"),
        (IQ["array"], {"source": 4, "azimuth_deg": 0}, "cannot be combined"),
        (IQ["array"], {"elevation_deg": 4}, "needs azimuth_deg"),
        ({"n_sensors": 4}, {"azimuth_deg": 0}, "needs a geometry"),
    ],
)
def test_a_lock_on_nothing_is_refused(array, arguments, error):
    pipeline, _ = start(IQ | {"array": array, "beam": []})
    with pytest.raises(ConfigError, match=error):
        order(pipeline, "lock", **arguments)
    assert pipeline.beamformer.status()["beams"][0]["locked_s"] is None
