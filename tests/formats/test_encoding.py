import io

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

from rtbf.formats.layout import Encoding
from tests.recordings import noise

WIDE = [
    f"{n}_{order}" for n in ("f32", "f64", "i16", "i24", "i32", "u16", "u24", "u32") for order in ("le", "be")
]


def decoded(datatype, data):
    return Encoding.from_name(datatype).decode(np.frombuffer(data, np.uint8))


@pytest.mark.parametrize("datatype", [kind + number for kind in "rc" for number in [*WIDE, "i8", "u8"]])
def test_what_is_encoded_comes_back(datatype):
    samples = np.asfortranarray(noise(100, 3, "iq" if datatype[0] == "c" else "audio"))
    data, n_clipped = Encoding.from_name(datatype).encode(samples)
    assert_allclose(decoded(datatype, data).reshape(-1, 3), samples, atol=0.006 * (datatype == "cu8"))
    assert n_clipped == 0


@pytest.mark.parametrize(
    ("datatype", "subtype"),
    [("ru8", "PCM_U8"), ("ri16_le", "PCM_16"), ("ri24_le", "PCM_24"), ("ri32_le", "PCM_32")],
)
def test_libsndfile_reads_rounded_integers_that_clip_and_never_wrap(datatype, subtype):
    step = 2.0 ** (1 - int(subtype.lstrip("PCM_U")))
    samples = np.array([0.4 * step, 0.6 * step, -0.6 * step, 1, -1, 1.5, -1e30, np.inf, np.nan])
    data, n_clipped = Encoding.from_name(datatype).encode(samples)
    theirs = soundfile.read(io.BytesIO(data), channels=1, samplerate=1, subtype=subtype, format="RAW")[0]
    assert_array_equal(theirs, [0, step, -step, 1 - step, -1, 1 - step, -1, 1 - step, 0])
    assert n_clipped == 3


def test_a_complex_sample_clips_once():
    assert Encoding.from_name("ci16_le").encode(np.array([2 + 2j, 0.9 + 0.9j, -2j]))[1] == 2


def test_the_bytes_of_an_rtl_sdr_have_no_offset_and_those_of_sound_have_a_zero():
    assert_allclose(decoded("cu8", bytes([0, 255, 127, 128])), [-1 + 1j, (-1 + 1j) / 255], rtol=1e-6)
    assert_array_equal(decoded("ru8", bytes([0, 128])), [-1, 0])
