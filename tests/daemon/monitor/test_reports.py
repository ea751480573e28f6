"""What the metrics and `rtbf ctl status` make of a status."""

from prometheus_client.parser import text_string_to_metric_families

from rtbf.cli.status import status_lines
from rtbf.counters import FAULTS
from rtbf.daemon.monitor.metrics import MAX_SOURCES, exposition
from tests.daemon.harness import IQ


def source(number, azimuth_deg, level_db, active=True):
    keys = {"azimuth_deg": azimuth_deg, "elevation_deg": None, "level_db": level_db, "active": active}
    return {"id": number, "beam": None} | keys


def metrics(status):
    families = text_string_to_metric_families(exposition(status).decode())
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_a_beam_that_misses_is_told_where_the_sources_are(rig):
    status = rig.start(IQ | {"beam": [*IQ["beam"], {"name": "free"}]}).client.status()
    status["beams"][0]["target_state"] = "absent"
    status["beams"][1]["target_state"] = None
    status["sources"] = [source(3, -60.0, 5.0, active=False), source(8, 41.5, 20.0)]
    status |= {"counters": {"connects": 1, "spikes": 2}, "faults": ["spikes"]}
    status["echo"] = {"removed_db": 31.0, "delay_s": 0.04}
    lines = [" ".join(line.split()) for line in status_lines(status)]
    assert {
        "main inner-socp 20.0 0.0 - - absent; sources are at 41.5, -60.0",
        "free inner-socp - - - - active",
        "3 -60.0 - 5.0 silent -",
        "counters connects 1",
        f"faults spikes 2: {FAULTS['spikes']}",
        "echo 31.0 dB removed, 40 ms late",
    } <= set(lines)
    values = metrics(status)
    states = {key[1:]: value for key, value in values.items() if key[0] == "rtbf_beam_target_state"}
    assert states == {("main", "found"): 0, ("main", "absent"): 1, ("main", "doubtful"): 0}
    assert [values["rtbf_source_azimuth_degrees", slot] for slot in "01"] == [-60, 41.5]
    assert [values["rtbf_sources", state] for state in ("active", "silent")] == [1, 1]
    assert [key for key in values if key[0] == "rtbf_faults_total"] == [("rtbf_faults_total", "spikes")]
    assert values[("rtbf_echo_removed_db",)] == 31
    assert ("rtbf_beam_azimuth_degrees", "free") not in values


def test_sources_that_come_and_go_make_no_new_series(rig):
    status = rig.start().client.status()
    early, late = (metrics(status | {"sources": [source(n + i, i, i) for i in range(30)]}) for n in (1, 500))
    assert early.keys() == late.keys()
    assert [value for key, value in late.items() if key[0] == "rtbf_source_id"] == [*range(530)][
        -MAX_SOURCES:
    ]
