import math
import os
import re
import subprocess

import pytest

from tests.cli.scenes import RADIO, record, rtbf, write

IN_METRES = RADIO.replace("spacing_wavelengths = 0.5", "spacing_m = 0.2")
CONSTRAINT = '[[beam.constraint]]\nname = "tower"\nfrom_deg = {}\nto_deg = {}\nattenuation_db = 30\n'


@pytest.fixture
def check(tmp_path, capsys):
    def run(text, *flags):
        code = rtbf("check", write(tmp_path / "config.toml", text), *flags)
        return code, re.sub(" +", " ", "".join(capsys.readouterr()))

    return run


def test_it_explains_a_line_array(check):
    code, text = check(RADIO.replace("0.5", "1.0") + 'tuning = "paper"')
    assert code == 0
    for fact in (
        "aperture 3 wavelengths",
        "beamwidth 13.9 degrees",
        "grating lobes at azimuth -139, -41",
        "mirror azimuth 160, elevation 0",
        "latency 256 samples (2.56 ms)",
        "memory 8192 samples",
        "eta 1 is feasible; the limit is 2",
    ):
        assert fact in text


def test_it_says_when_the_papers_eta_has_no_feasible_point(check):
    code, text = check(RADIO.replace("n_sensors = 4", "n_sensors = 64") + 'tuning = "paper"\nspread_deg = 6')
    assert code == 0
    assert "eta 4 is infeasible" in text


def test_it_says_what_it_supposes_of_the_source(check):
    code, text = check(IN_METRES + CONSTRAINT.format(10, 30))
    assert code == 0
    assert "signal.carrier_hz is left to the source; these figures suppose 730000000" in text
    assert "were not checked" in text
    code, text = check(IN_METRES.replace('"iq"\nsample_rate_hz = 1e5', '"audio"'))
    assert code == 0
    assert "signal.sample_rate_hz is left to the source" in text
    onset_khz = float(re.search(r"grating lobes from (\S+) kHz up", text)[1])
    assert onset_khz == pytest.approx(0.343 / (0.2 * (1 + math.sin(math.radians(20)))), rel=0.1)


def test_a_preset_is_supposed_to_run_at_its_own_rate(capsys):
    assert rtbf("check", "--array", "respeaker-usb-4", "--azimuth", 45) == 0
    assert "audio at 16 kHz" in capsys.readouterr().out


def test_constraints_are_met_or_refused_by_name(check):
    assert "tower: can be met" in check(RADIO + CONSTRAINT.format(-40, -30))[1]
    code, text = check(RADIO + CONSTRAINT.format(10, 30))
    assert code == 2
    assert "tower" in text


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("azimuth = 3", "did you mean 'azimuth_deg'"),
        ("[downconvert]\noffset_hz = 1e6", "half the sample rate"),
        ('[source]\nkind = "file"\npath = "absent.npy"', "absent.npy"),
        ('[source]\nkind = "soundcard"', "holds real (audio)"),
        ('[source]\nkind = "simulator"\nwideband = true', "needs signal.carrier_hz"),
        ('[[sink]]\nkind = "zmq"\nbeams = ["mian"]', "no beam 'mian'"),
        ('[[sink]]\nkind = "file"\npath = "out.mp3"', "must end in"),
        ('[record]\npath = "config.toml/in.npy"', "not a writable folder"),
        ('[monitor]\npassword_file = "absent"', "cannot read"),
        ('[monitor]\nhost = "0.0.0.0"', "needs password_file"),
    ],
)
def test_it_refuses_what_run_would(extra, message, check):
    code, text = check(RADIO + extra)
    assert code == 2
    assert message in text


def test_a_recording_must_fit_the_array(check, tmp_path):
    record(tmp_path / "in.npy")
    text = RADIO + '[source]\nkind = "file"\npath = "in.npy"'
    assert check(text)[0] == 0
    assert "has 4 channels" in check(text.replace("n_sensors = 4", "n_sensors = 5"))[1]


def test_the_drawing_names_channels_and_beams(check, tmp_path):
    flags = ("--channels", "17,23,29,31", "--plot", tmp_path / "array.svg")
    assert check(RADIO + 'name = "$north{"', *flags)[0] == 0
    drawing = (tmp_path / "array.svg").read_text()
    assert all(f"<!-- {channel} -->" in drawing for channel in (17, 23, 29, 31))
    assert "north{, 20°" in drawing


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path, rtbf_command):
    config = tmp_path / "config.toml"
    config.write_text(RADIO + 'name = "Zoë"', "utf-8")
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert b"Beam Zo\\xeb" in subprocess.check_output([*rtbf_command, "check", config], env=ascii_only)


def test_it_prints_the_coordinates_that_it_read_and_how(tmp_path, capsys):
    survey = write(tmp_path / "survey.csv", "Ch #,Northing (cm),Easting (cm),gain\n2,4,-3,1\n1,0,1.5,2\n")
    assert rtbf("check", "--array", survey) == 0
    text = re.sub(" +", " ", capsys.readouterr().out)
    assert "channel 0 0.01500 0.00000 0.00000\n channel 1 -0.03000 0.04000 0.00000\n" in text
    assert "survey.csv is read in cm; the rows are sorted by 'Ch#'; not used: gain" in text


def test_a_beam_without_a_direction_is_shown_none(check, tmp_path):
    config = RADIO[: RADIO.index("[[beam]]")].replace("0.5", "0.7")
    code, text = check(config, "--subbands", 8, "--plot", tmp_path / "array.svg")
    assert code == 0
    assert "azimuth" not in text
    assert "main, 0" not in (tmp_path / "array.svg").read_text()
    for fact in (
        "target active",
        "beamwidth 19 to",
        "some directions look like others",
        "subbands 8 of 12.5 kHz",
    ):
        assert fact in text


def test_an_array_without_geometry_has_no_size_and_no_picture(check, tmp_path):
    config = '[signal]\nkind = "iq"\n[array]\nn_sensors = 5\n'
    code, text = check(config)
    assert (code, "5 at places unknown" in text) == (0, True)
    assert not re.search("aperture|beamwidth|Positions", text)
    code, text = check(config, "--plot", tmp_path / "array.svg")
    assert (code, "nothing to draw" in text) == (2, True)
