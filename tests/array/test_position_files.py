import numpy as np
import pytest
from numpy.testing import assert_allclose

from rtbf.array.geometry import build_array
from rtbf.config.load import load_config
from rtbf.errors import ConfigError
from tests.recordings import write_sigmf

POSITIONS = [[-0.05, 0.01, 0], [0.025, -0.04, 0], [0.03, 0.045, 0]]
PLAIN = "-0.05,0.01,0\n0.025,-0.04,0\n0.03,0.045,0\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
MILLIMETRES = "-50,10\n25,-40\n30,45\n"
FORMS = {
    "plain": PLAIN,
    "two columns": PLAIN.replace(",0\n", "\n"),
    "spaces": PLAIN.replace(",", "   "),
    "comma and space": PLAIN.replace(",", ", "),
    "tabs with decimal commas": GERMAN.replace(";", "\t"),
    "spaces with decimal commas": GERMAN.replace(";", " "),
    "excel": "sep=;\r\nx;y;z;;\r\n" + GERMAN.replace("\n", ";;\r\n;;;;\r\n"),
    "quoted decimal commas": '"-0,05","0,01"\n"0,025","-0,04"\n"0,03","0,045"',
    "title": "Array no. 2, 3 microphones, 2024\n\n" + PLAIN + "\nmeasured by tape\n",
    "title and header": "Bench array;2024;3\nX;Y;Z\n" + GERMAN,
    "comments": "# pitch 42 mm\n# x y z\n" + PLAIN.replace("\n", " # ok\n") + "#0,0,0\n",
    "header in another order": "name,y,x,gain\nA,0.01,-0.05,1\nB,-0.04,0.025,1\nC,0.045,0.03,1\n",
    "header in a comment": "# y,x\n0.01,-0.05\n-0.04,0.025\n0.045,0.03\n",
    "pandas": ",x,y\n0,-0.05,0.01\n1,0.025,-0.04\n2,0.03,0.045\n",
    "pandas without names": ",0,1,2\n0,-0.05,0.01,0\n1,0.025,-0.04,0\n2,0.03,0.045,0\n",
    "channel column": "channel,x,y\n3,0.03,0.045\n1,-0.05,0.01\n2,0.025,-0.04\n",
    "numbered": "1 -0.05 0.01 0\n2 0.025 -0.04 0\n3 0.03 0.045 0\n",
    "named": "Mic 1,-5e-2,0.01\nMic 2,.025,\u22120.04\nMic 3,+0.03,0.045\n",
    "named with spaces": "Mic 1 -0.05 0.01\nMic 2 0.025 -0.04\nMic 3 0.03 0.045\n",
    "units in the header": "x (mm),y (mm)\n" + MILLIMETRES,
    "units after spaces": "x [mm]  y [mm]\n" + MILLIMETRES.replace(",", " "),
    "units in names": "x_cm,y_cm\n-5,1\n2.5,-4\n3,4.5",
    "a row for each axis": "x,-0.05,0.025,0.03\ny,0.01,-0.04,0.045\n",
    "acoular": '<?xml version="1.0" encoding="utf-8"?>\n<MicArray name="é">\n'
    + "".join(f'<pos Name="Point {n}" x=" {x}" y="{y}" z="{z}"/>' for n, (x, y, z) in enumerate(POSITIONS))
    + "</MicArray>",
}


def positions(path, **keys):
    config = load_config({"signal": {"kind": "audio"}, "array": {"file": path, **keys}})
    return build_array(config.array, config.signal).positions_m


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "Géométrie.CSV").write_bytes(text.encode(encoding))
        return tmp_path / "Géométrie.CSV"

    return save


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_positions(saved, form, encoding):
    assert_allclose(positions(saved(FORMS[form], encoding)), POSITIONS)


def test_whole_metres_along_a_line_are_not_sensor_numbers(saved):
    assert_allclose(positions(saved("0,0,0\n1,0,0\n2,0,0\n"))[:, 0], [0, 1, 2])


def test_more_than_three_columns_in_three_rows_are_sensors(saved):
    assert_allclose(
        positions(saved("0.1 0.2 0.3 0.4\n0 0 0 0.1\n")),
        [[0.1, 0, 0], [0.2, 0, 0], [0.3, 0, 0], [0.4, 0.1, 0]],
    )


def test_millimetres_need_saying(saved):
    with pytest.raises(ConfigError, match=r"array\.units"):
        positions(saved(MILLIMETRES))
    assert_allclose(positions(saved(MILLIMETRES), units="mm"), POSITIONS)
    assert_allclose(positions(saved("x_mm,y_mm\n" + MILLIMETRES), units="mm"), POSITIONS)
    with pytest.raises(ConfigError, match="is in mm"):
        positions(saved("x_mm,y_mm\n" + MILLIMETRES), units="cm")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no positions"),
        ("x,y,z\n", "no positions"),
        ("-0.O5,0.01,0\n" + PLAIN, "line 1: column 1 needs a number, but has '-0.O5'"),
        ("x,y\n0,0\n0.1,0.1\n0.2,n/a\n", "line 4: column 2"),
        ("x,y\n0.2,\n0,0\n0.1,0.1\n", "line 2: column 2"),
        (PLAIN + "0.1\n", "line 4: column 2"),
        (PLAIN + "nan,nan,nan\n", "line 4: column 1"),
        (PLAIN + "0.1,0.2\n", "line 4: column 3 needs a number, but has nothing"),
        ("x,y\n0,05,0,01\n0,02,0,04\n", "more numbers than the header"),
        ("0,05,0,01\n0,02,0,04\n0,03,0,02\n", "decimal"),
        ("1,0.1,0.2\n2,0.3,0.1\n3,0,0.1\n", "which of the 3 columns"),
        ("x (in),y (in)\n0,0\n1,1\n", "must be in m, cm or mm"),
        ("<MicArray><pos x='0' y='a'/></MicArray>", "sensor 0"),
        ("n/a,0.01,0\n" + PLAIN, "line 1: column 1"),
        ("#DIV/0!,0.01,0\n" + PLAIN, "line 1: column 1"),
        ("name,x,y\nA,about 0.1,0\nB,0,0\n", "line 2: column 2"),
        ("channel,x\n0,0.1\n1,0.3\n", "both x and y"),
        ("1,0.1,0\n2,0.3,0\n3,0,0\n", "which of the 3 columns"),
        ("<MicArray>", "not valid XML"),
    ],
)
def test_what_is_unclear_is_refused_with_its_cause(saved, text, cause):
    with pytest.raises(ConfigError, match=cause):
        positions(saved(text))


def test_sigmf_geometry_of_this_files_channels(tmp_path):
    elements = [{"unknown": True}, *({"point": point} for point in POSITIONS)]
    common = {"core:datatype": "rf32_le", "core:num_channels": 3, "spatial:channel_index": 1}
    captures = [{"core:sample_start": 0, "spatial:element_geometry": elements}]
    assert_allclose(positions(write_sigmf(tmp_path / "a", b"", common, captures)), POSITIONS)
    with pytest.raises(ConfigError, match="channel 0 is unknown"):
        positions(write_sigmf(tmp_path / "a", b"", common | {"spatial:channel_index": 0}, captures))


def test_a_path_is_relative_to_its_config(tmp_path):
    np.savetxt(tmp_path / "mics.txt", POSITIONS)
    (tmp_path / "a.toml").write_text('[signal]\nkind = "audio"\n[array]\nfile = "mics.txt"')
    config = load_config(tmp_path / "a.toml")
    assert_allclose(build_array(config.array, config.signal).positions_m, POSITIONS)
