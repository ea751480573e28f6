import json
import tarfile

import numpy as np
import pytest
import sigmf
from numpy.testing import assert_allclose, assert_array_equal

from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats.sigmf.reader import read_sigmf_positions
from rtbf.limits import MAX_TEXT_BYTES
from tests.recordings import cut, noise, open_source, read, write_sigmf

IQ = noise(100, 2, "iq")
COMMON = {"core:datatype": "cf32_le", "core:num_channels": 2, "core:sample_rate": 1e6}
WIDE = [
    f"{number}_{order}" for number in ("f32", "f64", "i32", "i16", "u32", "u16") for order in ("le", "be")
]


@pytest.mark.parametrize(
    "datatype", [kind + number for kind in "rc" for number in [*WIDE, "i8", "f32", "i16"]]
)
def test_every_datatype(tmp_path, datatype):
    number, _, order = datatype[1:].partition("_")
    values, half = IQ.view(np.float32).astype(float), 2.0 ** (int(number[1:]) - 1)
    stored = {"f": values, "i": values * half, "u": (values + 1) * half}[number[0]]
    data = stored.astype(f"{'>' if order == 'be' else '<'}{number[0]}{int(number[1:]) // 8}").tobytes()
    common = {"core:datatype": datatype, "core:num_channels": 2 if datatype[0] == "c" else 4}
    assert_array_equal(
        read(write_sigmf(tmp_path / "a", data, common)).samples, IQ if datatype[0] == "c" else values
    )


@pytest.mark.parametrize("name", ["a.sigmf", "a.sigmf.gz", "a.sigmf.xz", "a.sigmf.zip"])
def test_archives_that_the_sigmf_package_writes(tmp_path, name):
    sigmf.fromfile(write_sigmf(tmp_path / "in", IQ.tobytes(), COMMON)).tofile(tmp_path / name)
    assert_array_equal(read(tmp_path / name).samples, IQ)


@pytest.mark.parametrize("name", ["a", "a.sigmf-meta", "a.sigmf-data", "."])
def test_any_name_of_a_pair_finds_both_files(tmp_path, name):
    write_sigmf(tmp_path / "a", IQ.tobytes(), COMMON)
    assert [path.name for path in read(tmp_path / name).source.paths] == ["a.sigmf-meta", "a.sigmf-data"]


def test_upper_case_names_and_utf_16(tmp_path):
    meta = write_sigmf(tmp_path / "é", IQ.tobytes(), COMMON)
    (tmp_path / "é.SIGMF-META").write_text(meta.read_text(), "utf-16")
    meta.unlink()
    meta.with_suffix(".sigmf-data").rename(tmp_path / "é.SIGMF-DATA")
    assert_array_equal(read(tmp_path / "é.SIGMF-DATA").samples, IQ)


def test_captures_give_gaps_retunes_times_and_calibration(tmp_path):
    captures = [
        {"core:sample_start": 0, "core:frequency": 915e6, "core:datetime": "1970-01-01T00:00:01.5Z"},
        {"core:sample_start": 30, "core:global_index": 50, "core:frequency": 868e6},
        {"core:sample_start": 60, "spatial:calibration": {"caltype": "tone"}},
        {"core:sample_start": 90, "core:global_index": 0},
    ]
    got = read(write_sigmf(tmp_path / "a", IQ.tobytes(), COMMON, captures))
    assert got.spans == [(0, 30), (50, 80), (80, 110), (0, 10)]
    assert [(b.carrier_hz, b.adapt) for b in got.blocks] == [
        (915e6, True),
        (868e6, True),
        (None, False),
        (None, True),
    ]
    assert got.blocks[0].time_ns == 1_500_000_000
    assert got.blocks[0].stream == got.blocks[2].stream != got.blocks[3].stream
    assert_array_equal(got.samples, IQ)


def test_header_and_trailing_bytes_of_a_foreign_file(tmp_path):
    captures = [
        {"core:sample_start": 0, "core:header_bytes": 5},
        {"core:sample_start": 40, "core:header_bytes": 3},
    ]
    common = COMMON | {"core:dataset": "other.dat", "core:trailing_bytes": 20}
    write_sigmf(tmp_path / "a", b"", common, captures).with_suffix(".sigmf-data").unlink()
    (tmp_path / "other.dat").write_bytes(
        b"12345" + IQ[:40].tobytes() + b"123" + IQ[40:].tobytes() + bytes(20)
    )
    got = read(tmp_path)
    assert_array_equal(got.samples, IQ)
    assert got.counts == {}


@pytest.mark.parametrize("first", [0, 1000])
def test_both_readings_of_offset(tmp_path, first):
    captures = [{"core:sample_start": first}, {"core:sample_start": first + 40}]
    got = read(write_sigmf(tmp_path / "a", IQ.tobytes(), COMMON | {"core:offset": 1000}, captures))
    assert got.spans == [(1000, 1040), (1040, 1100)]
    assert_array_equal(got.samples, IQ)


@pytest.mark.parametrize(("n_bytes", "n_left"), [(3, 99), (16 * 70, 30)])
def test_cut_short(tmp_path, n_bytes, n_left):
    write_sigmf(tmp_path / "a", IQ.tobytes(), COMMON, [{"core:sample_start": 0}, {"core:sample_start": 40}])
    cut(tmp_path / "a.sigmf-data", n_bytes)
    got = read(tmp_path / "a")
    assert_array_equal(got.samples, IQ[:n_left])
    assert got.counts == {"damaged_files": 1}


def write_collection(folder, second=None):
    capture = {"core:sample_start": 0, "core:frequency": 915e6}
    common = {"core:datatype": "cf32_le", "core:sample_rate": 1e6}
    write_sigmf(folder / "z", IQ[:, 0].tobytes(), common, [capture])
    turned = (1j * IQ[:, 1]).tobytes()
    write_sigmf(folder / "b", turned, common, [capture | {"spatial:phase_offset": 90} | (second or {})])
    collection = sigmf.SigMFCollection(["z.sigmf-meta", "b.sigmf-meta"], base_path=folder)
    collection.set_collection_field(
        "spatial:element_geometry", [{"point": [0, 0, 0]}, {"point": [0, 0.1, 0]}]
    )
    collection.tofile(folder / "all")
    return folder / "all.sigmf-collection"


def test_a_collection_in_its_own_order_with_phase_offsets(tmp_path):
    collection = write_collection(tmp_path)
    with tarfile.open(archive := tmp_path / ".all.sigmf", "w") as tar:
        for file in tmp_path.glob("[!.]*"):
            tar.add(file, file.name if file == collection else f"{file.stem}/{file.name}")
    for path in (collection, tmp_path, archive):
        got = read(path, 2)
        assert_allclose(got.samples, IQ, atol=1e-7)
        assert got.counts == {}
    assert_array_equal(read_sigmf_positions(archive), [[0, 0, 0], [0, 0.1, 0]])


def test_an_older_collection_with_a_stale_hash_is_read_with_a_warning(tmp_path):
    collection = write_collection(tmp_path)
    collection.write_text(json.dumps({"collection": {"core:streams": [["z", "0"], ["b", ""]]}}))
    assert read(collection).counts == {"sigmf_hash_mismatches": 1}


def test_streams_that_were_not_recorded_together_are_refused(tmp_path):
    with pytest.raises(FormatError, match="differ in carrier"):
        read(write_collection(tmp_path, {"core:frequency": 433e6}))


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"core:datatype": "cf16"}, "core:datatype"),
        ({"core:num_channels": 10**9}, "core:num_channels"),
        ({"core:sample_rate": "fast"}, "core:sample_rate"),
        ({"core:dataset": "../a.sigmf-data"}, "same folder"),
        ({"core:dataset": "absent.dat"}, "missing"),
        ({"core:extensions": [{"name": "odd", "version": "1", "optional": False}]}, "extension 'odd'"),
        ({"core:extensions": [{"name": "rtbf", "version": "2.0.0", "optional": True}]}, "later rtbf"),
        ({"core:description": " " * MAX_TEXT_BYTES}, "over the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_metadata_that_cannot_be_followed(tmp_path, fields, cause):
    with pytest.raises(FormatError, match=cause):
        read(write_sigmf(tmp_path / "a", IQ.tobytes(), COMMON | fields))


def test_deep_nesting_is_refused(tmp_path):
    (tmp_path / "a.sigmf-meta").write_text("[" * 1_000_000)
    with pytest.raises(FormatError, match="not valid JSON"):
        read(tmp_path / "a.sigmf-meta")


def test_samples_before_the_first_capture_are_counted_as_lost(tmp_path):
    write_sigmf(tmp_path / "late", IQ.tobytes(), COMMON, [{"core:sample_start": 30}])
    source = open_source(tmp_path / "late", events=(events := Events()))
    assert (source.info.n_samples, events.lost) == (70, {"before_first_capture": 30})
