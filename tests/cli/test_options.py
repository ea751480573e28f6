"""The flags that stand in for a configuration, and the rules of a beam's target."""

import argparse

import pytest

from rtbf.cli.options import add_config_arguments, config_from_arguments
from rtbf.config.load import load_config
from rtbf.errors import ConfigError

USB = "--array respeaker-usb-4"
FILE = """
[signal]
kind = "audio"
[array]
preset = "respeaker-hat-4"
calibration = "channels.toml"
[echo]
channels = [7]
[[beam]]
name = "door"
target = "active"
post_filter = true
"""


def parsed(flags):
    parser = argparse.ArgumentParser()
    add_config_arguments(parser)
    return parser.parse_args(flags.split())


def configured(flags):
    return config_from_arguments(parsed(flags))


@pytest.fixture(autouse=True)
def _beside_a_configuration(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "etc").mkdir()
    (tmp_path / "etc" / "rtbf.toml").write_text(FILE)


@pytest.mark.parametrize(
    ("flags", "beams"),
    [
        ("", ["active"]),
        ("--target distinct", ["distinct"]),
        ("--beams 3", ["distinct"] * 3),
        ("--beams 2 --target active", ["active"] * 2),
        ("--azimuth 10 --target active", [(10, None), "active"]),
        ("--azimuth 10 --target direction", [(10, None)]),
        ("--azimuth 10 --azimuth 50 --elevation 20", [(10, 20), (50, 20)]),
        ("--azimuth 10 --elevation 20 --azimuth 50 --elevation 0 --beams 1", [(10, 20), (50, 0), "active"]),
    ],
)
def test_flags_make_beams(flags, beams):
    made = configured(f"{USB} {flags}").with_a_beam().to_dict()["beam"]
    assert [
        (b["azimuth_deg"], b.get("elevation_deg")) if "azimuth_deg" in b else b["target"] for b in made
    ] == beams


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (f"{USB} --elevation 20", "--elevation needs --azimuth"),
        (f"{USB} --azimuth 1 --azimuth 2 --azimuth 3 --elevation 1 --elevation 2", "2 times for 3 beams"),
        (f"{USB} --beams 0", "--beams 0: must be 1 to"),
        (f"{USB} --target direction", "needs an --azimuth"),
        (f"{USB} --subbands 8", "iq only"),
        (f"{USB} --target below-noise", "iq only"),
        ("--array 4 --azimuth 0", "needs a geometry"),
        ("--array 4 --subbands 0", "subbands"),
        ("--array 4 --dereverberate", "audio only"),
    ],
)
def test_flags_that_do_not_fit_are_refused(flags, cause):
    with pytest.raises(ConfigError, match=cause):
        configured(flags)


@pytest.mark.parametrize(
    "flags", ["--array 5", "--array a.csv --subbands 8", "--array a.csv --target below-noise"]
)
def test_what_only_iq_has_says_that_the_input_is_iq(flags):
    assert configured(flags).signal.kind == "iq"


def test_an_azimuth_points_the_files_beam_and_keeps_its_settings():
    (beam,) = configured("-c etc/rtbf.toml --azimuth 30").beam
    assert (beam.name, beam.target, beam.azimuth_deg, beam.post_filter) == ("door", "direction", 30, True)


def test_room_flags_set_their_tables():
    assert configured(f"{USB} --dereverberate").dereverberation.enabled
    assert configured(USB).echo is None
    assert not configured(f"{USB} --echo").echo.channels
    assert configured("-c etc/rtbf.toml --echo").echo.channels == [7]
    assert configured("-c etc/rtbf.toml --echo 5,6").echo.channels == [5, 6]


def test_another_array_says_once_that_it_drops_the_calibration(caplog, tmp_path):
    arguments = parsed(f"-c etc/rtbf.toml {USB}")
    assert [config_from_arguments(arguments).array.calibration for _ in range(2)] == [None, None]
    assert caplog.text.count("add --calibration etc/channels.toml") == 1
    caplog.clear()
    assert (
        configured(f"-c etc/rtbf.toml {USB} --calibration new.toml").array.calibration
        == tmp_path / "new.toml"
    )
    assert not caplog.text


@pytest.mark.parametrize(
    ("beam", "cause"),
    [
        ({"target": "direction"}, r"azimuth_deg: is required"),
        ({"target": "active", "azimuth_deg": 0}, "cannot be combined with target"),
        ({"elevation_deg": 10}, "elevation_deg.*needs azimuth_deg"),
        ({"target": "distinct", "track": True}, "track.*needs azimuth_deg"),
        ({"method": "mvdr"}, "method.*needs azimuth_deg"),
        ({"tuning": "paper"}, "tuning.*needs azimuth_deg"),
        ({"azimuth": 10}, "did you mean 'azimuth_deg'"),
    ],
)
def test_a_beam_without_a_direction_refuses_what_needs_one(beam, cause):
    with pytest.raises(ConfigError, match=cause):
        load_config({"signal": {"kind": "audio"}, "array": {"preset": "ps3-eye"}, "beam": [beam]})


def test_a_beam_with_an_elevation_of_zero_differs_from_one_that_finds_its_own():
    assert configured(f"{USB} --azimuth 0").beam != configured(f"{USB} --azimuth 0 --elevation 0").beam
