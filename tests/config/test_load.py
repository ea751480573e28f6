"""Configuration files as people write them, right and wrong."""

import subprocess
from pathlib import Path

import pytest

import rtbf
from rtbf.config.load import load_config

EXAMPLES = sorted((Path(__file__).parents[2] / "configs").glob("*.toml"))
GOOD = """
[signal]
kind = "iq"
[array]
layout = "ula"
n_sensors = 4
spacing_wavelengths = 0.5
[[beam]]
name = "entrée"
azimuth_deg = 20.5
"""


def written(folder, text, encoding="utf-8"):
    path = folder / "réglage.TOML"
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_give_the_clean_result(tmp_path, encoding, newline):
    clean = load_config(written(tmp_path, GOOD))
    assert load_config(written(tmp_path, GOOD.replace("\n", newline), encoding)) == clean


def test_a_legacy_code_page_is_harmless_in_a_comment_and_refused_in_a_value(tmp_path):
    commented = GOOD.replace("é", "e") + "# 20,5° à gauche"
    assert load_config(written(tmp_path, commented, "cp1252")).beam[0].azimuth_deg == 20.5
    with pytest.raises(rtbf.ConfigError, match=r'"entr.e" is not Unicode text; save the file as UTF-8'):
        load_config(written(tmp_path, GOOD, "cp1252"))
    # The second byte of this character is a backslash.
    with pytest.raises(rtbf.ConfigError, match="save the file as UTF-8"):
        load_config(written(tmp_path, GOOD.replace("entrée", "\u8868"), "cp932"))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("azimuth_deg", "azimut_deg", ["beam[0].azimut_deg", "azimuth_deg"]),
        ("[array]", "[arrey]", ["arrey", "array"]),
        ("20.5", "nan", ["beam[0].azimuth_deg = NaN"]),
        ("20.5", '"north"', ['beam[0].azimuth_deg = "north"', "number"]),
        ("20.5", '"20.5"', ["must be written 20.5, without quotes"]),
        ("20.5", "20,5", ["line 10", "decimal point"]),
        ("= 4", "= 0", ["array.n_sensors = 0", "1"]),
        ("= 4", "= true", ["array.n_sensors = true", "integer"]),
        ("= 4", "= 100000", ["array.n_sensors = 100000", "512"]),
        ('"ula"', '"ulla"', ['array.layout = "ulla"', "did you mean"]),
        ('"iq"', "\u201ciq\u201d", ["typographic"]),
        ('"iq"', '"audio"', ["array.spacing_wavelengths", "metres"]),
        ("spacing_wavelengths", "spacing_m", ["signal.carrier_hz", "required"]),
        ("[[beam]]", "[beam]", ["[[name]]"]),
        ("[[beam]]", "channels = [0, 1]\n[[beam]]", ["array.channels = [0, 1]", "4 sensors"]),
        ("[[beam]]", "reference = 4\n[[beam]]", ["array.reference = 4", "0 to 3"]),
        ("[[beam]]", "[covariance]\nmemory_s = 1\n[[beam]]", ["memory_s = 1", "sample_rate_hz"]),
        ("[[beam]]", '[covariance]\nwindow = "sliding"\nmemory_samples = 10000000000\n[[beam]]', ["GiB"]),
        ("20.5", "20.5\neta = 1", ["beam[0].eta = 1", 'tuning = "paper"']),
        ("20.5", "20.5\npost_filter = true", ["beam[0].post_filter", "audio only"]),
        ("20.5", '0\ntrack = true\ncovariance_file = "a.npy"', ["beam[0].track", "covariance_file"]),
        ("20.5", '0\n[[beam]]\nname = "entrée"\nazimuth_deg = 1', ["beam[1].name", "taken"]),
        ("= 0.5", "= 1e300", ["array.spacing_wavelengths = 1e+300", "less than"]),
        ("20.5", "20.5\nrange_m = 1e300", ["beam[0].range_m = 1e+300", "less than"]),
        ('"iq"', '"iq"\nsample_rate_hz = 1e308', ["signal.sample_rate_hz = 1e+308", "less than"]),
        ("[[beam]]", 'calibration = "C:\\Users\\a.toml"\n[[beam]]', ["line 8", "forward slashes"]),
        ('"iq"', '"iq"\ncarrier_hz = 1e4\n[downconvert]\noffset_hz = -1e4', ["offset_hz = -10000", "0 Hz"]),
        ("[signal]", "version = 2\n[signal]", ["version = 2"]),
    ],
)
def test_an_error_names_the_key_the_value_and_the_rule(tmp_path, old, new, words):
    with pytest.raises(rtbf.ConfigError) as error:
        rtbf.Beamformer.from_config(written(tmp_path, GOOD.replace(old, new)))
    assert all(word in str(error.value) for word in words), error.value


def test_paths_start_at_the_configuration(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    (tmp_path / "~mics.csv").write_text("0,0,0\n0.05,0,0\n0.1,0,0\n")
    text = '[signal]\nkind = "audio"\nsample_rate_hz = 16000\n[array]\nfile = "~mics.csv"\n'
    text += "[[beam]]\nazimuth_deg = 0"
    assert rtbf.Beamformer.from_config(written(tmp_path, text)).weights.shape == (1, 513, 3)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_an_example_loads_and_survives_a_round_trip(path):
    config = load_config(path)
    assert load_config(config.to_dict()) == config


@pytest.mark.parametrize("command", ["run", "check"])
def test_the_command_line_exits_2_without_a_traceback(tmp_path, rtbf_command, command):
    path = written(tmp_path, GOOD.replace("n_sensors", "n_sensor"))
    result = subprocess.run([*rtbf_command, command, path], capture_output=True, text=True, check=False)
    assert result.returncode == 2
    assert "n_sensors" in result.stderr
    assert "Traceback" not in result.stderr


def test_choices_ignore_letter_case_and_names_keep_it():
    def document(case):
        return {
            "signal": {"kind": case("iq")},
            "array": {"layout": case("ula"), "n_sensors": 4, "spacing_m": 40, "units": case("mm")},
            "covariance": {"window": case("sliding")},
            "beam": [
                {"name": "MVDR", "azimuth_deg": 0, "method": case("mvdr")},
                {"target": case("distinct")},
            ],
            "source": {"kind": case("zmq"), "format": case("gnuradio"), "dtype": case("ci8"), "topic": "IQ"},
            "sink": [{"kind": case("zmq"), "pattern": case("pushpull")}],
        }

    config = load_config(document(str.upper))
    assert config == load_config(document(str.title)) == load_config(document(str))
    assert (config.beam[0].name, config.source.topic) == ("MVDR", "IQ")
