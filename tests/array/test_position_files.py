import contextlib
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rtbf.array.geometry import build_array
from rtbf.config.load import load_config
from rtbf.errors import ConfigError
from tests.recordings import write_sigmf

POSITIONS = [[-0.05, 0.01, 0], [0.025, -0.04, 0], [0.03, 0.045, 0]]
PLAIN = "-0.05,0.01,0\n0.025,-0.04,0\n0.03,0.045,0\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
MILLIMETRES = "-50,10\n25,-40\n30,45\n"


def rows(template, order=(0, 1, 2), unit_m=1.0):
    scaled = np.round(np.array(POSITIONS) / unit_m, 12).tolist()
    return "".join(template.format(*scaled[k], n=k + 1) + "\n" for k in order)


RECORDS = [{"name": f"M{n}", "x": x, "y": y} for n, (x, y, _) in enumerate(POSITIONS)]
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
    "axes in rows, y first": "mic,1,2,3\ny (mm),10,-40,45\nx (mm),-50,25,30\n",
    "a survey": "Point,Northing,Easting,Elevation\n" + rows("P{n},{1},{0},0"),
    "one letter each": "N;E;H\n" + rows("{1};{0};0"),
    "camel case": "PosY,PosX\n" + rows("{1},{0}"),
    **{
        f"sorted by {title}": f"{title},x,y\n" + rows("{n},{0},{1}", (2, 0, 1))
        for title in ("Channel No.", "Channel #", "CH#", "channel_id", "ADC input", "Mic", "Mic No", "#", "n")
    },
    "sorted with spaces": "Channel No.  x  y\n" + rows("{n} {0} {1}", (2, 0, 1)),
    "channel before mic": "mic,channel,x,y\n1,Ch 6,0.03,0.045\n2,Ch 2,-0.05,0.01\n3,Ch 4,0.025,-0.04",
    "sorted without a header": rows("{n} {0} {1} 0", (2, 0, 1)),
    "serial numbers": "id,x,y\n907,-0.05,0.01\n15,0.025,-0.04\n311,0.03,0.045\n",
    "hash in names": "name,x,y\n" + rows("Mic #{n},{0},{1}"),
    "hash in names with spaces": rows("Mic #{n} {0} {1} # checked"),
    "names with spaces under a header": "name x y\n" + rows("Mic {n} {0} {1}"),
    "inches": "x_in,y_in\n" + rows("{0},{1}", unit_m=0.0254),
    "inch marks": rows('{0}",{1}"', unit_m=0.0254),
    "feet": "X [ft]\tY [ft]\n" + rows("{0}\t{1}", unit_m=0.3048),
    "in millimetres": "x in mm,y in mm\n" + MILLIMETRES,
    "a unit for each column": "x/mm,y/cm\n-50,1\n25,-4\n30,4.5",
    "empty z": "x,y,z,note\n" + rows("{0},{1},,ok"),
    "units in cells": "x,y,z\n" + rows("{0}mm,{1} mm,0", unit_m=1e-3),
    "units in cells with spaces": rows("{0} cm {1} cm", unit_m=1e-2),
    "units in a second row": "name,x,y\n,[mm],[mm]\n" + rows("M{n},{0},{1}", unit_m=1e-3),
    "units in a second row with spaces": "name x y\n  cm cm\n" + rows("M{n} {0} {1}", unit_m=1e-2),
    "units in a column": "x,y,unit\n" + rows("{0},{1},cm", unit_m=1e-2),
    "units in a comment": "# units: inches\n" + rows("{0},{1}", unit_m=0.0254),
    "units in a title": "Microphone positions in mm\nx,y\n" + MILLIMETRES,
    "other units in a remark": "# converted from a drawing in mm\n" + PLAIN,
    "a comment with another separator": "# columns: y x\n" + rows("M{n},{1},{0}"),
    "a comment in prose": "# x points east, y points north\n" + PLAIN,
    "a title that names the axes": "Mic positions (x, y, z)\n" + rows("{0} {1} 0"),
    "a title as wide as the table": "My rig\n" + rows("{0} {1}"),
    "names that a program made up": "V1,V2\n" + rows("{0},{1}"),
    "polar beside x and y": "x,y,r,theta\n" + rows("{0},{1},0.{n},{n}0"),
    "hashes alone as names": "name,x,y\n" + rows("#{n},{0},{1}"),
    "markdown": "| mic | y | x |\n|---|---|---|\n" + rows("| {n} | {1} | {0} |"),
    "dashes for minus": PLAIN.replace("-", "\u2013"),
    "json on one line": json.dumps(POSITIONS),
    "json indented": json.dumps(POSITIONS, indent=2),
    "json records": json.dumps({"name": "bench", "microphones": RECORDS}),
    "json columns": '{"units": "MM", "y": [10, -40, 45], "x": [-50, 25, 30]}',
    "json by name": json.dumps(dict(zip("abc", POSITIONS, strict=True))),
    "json with channels": json.dumps([{"channel": k, "position": POSITIONS[k]} for k in (2, 0, 1)]),
    "json with units in its key": '{"positions_mm": [[-50, 10], [25, -40], [30, 45]]}',
    "numpy": f"mics = np.{np.array(POSITIONS)!r}",
    "json with a comment and a spare comma": '// in mm\n{"mics": [[-50, 10], [25, -40], [30, 45],],}',
    "full-width characters": "x\uff08mm\uff09\uff0cy\n" + MILLIMETRES.replace("5", "\uff15"),
    "thousands": "x (um);y (um)\n-50.000,0;10\u00a0000,0\n25000;-40000\n30000;45000",
    "numbers in brackets as names": rows("[{n}] {0} {1}"),
    "units after the header": "x y # inches\n" + rows("{0} {1}", unit_m=0.0254),
    "units as a heading": "x,y,(cm)\n" + rows("{0},{1}", unit_m=0.01),
    "named after the compass": "W,-0.05,0.01\nE,0.025,-0.04\nN,0.03,0.045\n",
    "tuples": rows("({0}, {1}),"),
    "matlab": "[-0.05 0.01; 0.025 -0.04; 0.03 0.045];",
    "xml in upper case": '<?XML VERSION="1.0"?><ARRAY>' + rows('<POS X="{0}" Y="{1}"/>') + "</ARRAY>",
    "xml with units": '<array units="mm">'
    + rows("<mic><y>{1}</y><x>{0}</x></mic>", unit_m=1e-3)
    + "</array>",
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
        ("x (mils),y (mils)\n0,0\n1,1\n", r"'x \(mils\)', 'y \(mils\)' not understood"),
        ("x,y\nmils,mils\n0,0\n1,1\n", "line 2: 'x mils'"),
        ("x/\u03bb,y/\u03bb\n0,0\n0,0.5\n", "not understood"),
        ("-x,y\n" + rows("{0},{1}"), "'-x' not understood"),
        ("r,theta\n0.1,0\n0.1,90\n", "'r', 'theta' not understood"),
        ("# r theta\n0.1 0\n0.1 90\n", "'r', 'theta' not understood"),
        ("# a,b\n" + rows("{1},{0}"), "'a', 'b' not understood"),
        ("mic,x,y,z\n" + PLAIN, "line 1"),
        ("left front\n" + rows("{0} {1}"), "'left', 'front' not understood"),
        ("x,y,above floor\n0,0,1\n0.1,0,1.2\n", "'above floor' is not understood"),
        ("x,y,depth\n0,0,1\n0.1,0,1.2\n", "'depth' is not understood"),
        ("x,y,elevation (deg)\n0,0,1\n0.1,0,2\n", "is an angle"),
        ("x,y,x\n0,0,1\n0.1,0,2\n", "the same axis"),
        ("x,y,z\n0,0,\n0.1,0,0.1\n", "line 2: column 3"),
        ("channel,x,y\n1,0,0\n1,0.1,0\n", "a whole number of its own"),
        ("name,x,y\n" + rows("Mic {n},{0},{1}", (2, 0, 1)), "'name' numbers the rows out of order"),
        ("name,x,y\n" + rows("M{n},{0},{1}") + "M4,n/a,n/a\n", "line 5: column 2"),
        (rows("x={0},{1},0"), "column 1 needs a number, but has 'x=-0.05'"),
        (rows("Mic {n}: ({0}, {1}, 0)"), r"needs a number|no positions"),
        (rows("{0},{1},~0.1"), "column 3 needs a number"),
        ("0.1;0.2\n" + PLAIN, "line 1"),
        ("# taped to the wall, in inches\n0,0\n1.5,0\n", "are the positions in 'in'"),
        ("# units: mils\n" + PLAIN, "'mils' is not a unit"),
        ("x (mm);y (mm)\n1.250;0,5\n0;0\n", "thousands"),
        ('x (mm),y (mm)\n0,0\n"1,250",400\n', "line 3: has '1,250' a mark for thousands"),
        ("# y, x\n[[0, 0], [0.1, 0]]", "the comment 'y, x' is not understood"),
        ("# positions in wavelengths\n0,0\n0,0.5\n", "are the positions in 'wavelengths'"),
        ("name x y\nA 10 20 0\nB 30 40 0\n", "more numbers than the header"),
        ("[[0, 0], [0.1, 0],", "not closed"),
        pytest.param("0,0\n" * 200_000, "too long", id="a recording"),
        ("52.0001,13.0001\n52.0003,13.0002\n", "look like degrees"),
        ("lat,lon\n152,13\n152,13.1\n", "'152' is not a latitude"),
        ("lat,lon\n13.1 E,52.1 N\n13.2 E,52.1 N\n", "is not a longitude"),
        ("[[0, 0], [0.1, 0, 0]]", "lists of 2 and 3"),
        ("[[0, 0], [0.1, NaN]]", "sensor 1: 'y' needs a number"),
        ("[[0, 0], [0.1, 0]] * 2", r"'\*' is not understood"),
        ('{"scale": 0.001, "positions": [[0, 0], [1, 0]]}', "'scale' is not understood"),
        ('{"polar": [[0.1, 0], [0.1, 90]]}', "'polar' is not understood"),
        ('{"positions": [[0, 0]', "not valid JSON"),
        ("PK\3\4\0\0", "is not text"),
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


@pytest.mark.parametrize(
    "text",
    [
        "lon,lat,alt\n-70.5,-45,10\n-70.499,-45,10\n-70.5,-44.999,13\n",
        "Lat (°);Long (°);Depth (m)\n45,0 S;70,5 W;3\n45,0 S;70,499 W;3\n44,999 S;70,5 W;0\n",
        "lat lon height\n45°S 70°30'W 0\n45°S 70°29'56.4\"W 0\n44°59'56.4\"S 70°30'W 3\n",
    ],
)
def test_latitude_and_longitude_become_metres_east_and_north(saved, text):
    # At this latitude, a degree is 78,847 m along the parallel and 111,132 m along the meridian.
    placed = positions(saved(text))
    assert_allclose(placed - placed[0], [[0, 0, 0], [78.847, 0, 0], [0, 111.132, 3]], atol=2e-3)


def test_an_array_may_straddle_the_date_line(saved):
    assert_allclose(positions(saved("lat,lon\n0,179.9995\n0,-179.9995\n"))[:, 0], [-55.66, 55.66], atol=0.01)


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(
    st.sampled_from(list(FORMS.values())),
    st.integers(0, 200),
    st.integers(0, 9),
    st.text(',;[]{}"#x0. \n', max_size=3),
)
def test_any_slip_gives_positions_or_our_error(tmp_path_factory, text, at, n_cut, typed):
    path = tmp_path_factory.getbasetemp() / "slip.csv"
    at %= len(text)
    path.write_text(text[:at] + typed + text[at + n_cut :], "utf-8")
    with contextlib.suppress(ConfigError):
        assert np.isfinite(positions(path)).all()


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
