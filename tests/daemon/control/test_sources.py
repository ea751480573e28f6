"""The sources that the engine finds, as `rtbf ctl` and the telemetry give them, and locks on them."""

import json

import pytest

import rtbf
from tests.daemon.harness import FRAME, IQ, scene

N = 640 * FRAME
"""A sixth of a second: a steady scene gives out its sources anew only every 50 ms or so."""
SAMPLES = scene(3 * N)
FREE = IQ | {"beam": [{"name": "free"}], "sink": []}


def test_an_active_beam_is_locked_on_a_weaker_source_and_let_go(rig, cli):
    telemetry = {"bind": rig.address("telemetry"), "status_interval_s": 0.02}
    feed, daemon = rig.feed(), rig.start(FREE, telemetry=telemetry)
    assert cli("ctl", "sources")[1] == "no source has been heard lately\n"

    def beam_after(part):
        feed.send(SAMPLES, part * N, (part + 1) * N, size=N // 4)
        return daemon.wait_for_input((part + 1) * N)["beams"][0]

    beam = beam_after(0)
    jammer, tone = sources = sorted(daemon.client.sources(), key=lambda source: source["azimuth_deg"])
    assert [source["azimuth_deg"] for source in sources] == pytest.approx([-25, 20], abs=2)
    assert (beam["source"], jammer["beam"], tone["beam"]) == (jammer["id"], "free", None)
    rows = {row[0]: row for row in map(str.split, cli("ctl", "sources")[1].splitlines())}
    assert rows[str(jammer["id"])][-2:] == ["active", "free"]
    published = rig.subscriber(rig.address("telemetry"), "status/").socket.recv_multipart()[1]
    assert json.loads(published)["sources"] == json.loads(cli("ctl", "sources", "--json")[1])

    assert cli("ctl", "lock", "--source", tone["id"], "--for", 5)[0] == 0
    beam = beam_after(1)
    assert beam["source"] == tone["id"]
    # The scene's time moves in steps, so the lock may have lost a little more than this part's length.
    assert 5 - 2 * N / 1e6 <= beam["locked_s"] < 5
    daemon.client.unlock()
    assert beam_after(2)["source"] == jammer["id"]


def test_without_a_geometry_a_lock_holds_the_present_source(rig, cli):
    feed, daemon = rig.feed(), rig.start(FREE | {"array": {"n_sensors": 4}}, control={"state_file": "s.json"})
    feed.send(SAMPLES, 0, N, size=N)
    status = daemon.wait_for_input(N)
    assert {source["azimuth_deg"] for source in status["sources"]} == {None}
    with pytest.raises(rtbf.ControlError, match="needs a geometry"):
        daemon.client.lock(source=status["beams"][0]["source"])
    assert cli("ctl", "lock")[0] == 0
    assert f"source {status['beams'][0]['source']}, locked for 30 s" in cli("ctl", "status")[1]
    assert json.loads(daemon.client.save().read_text()) == {"version": 1}
