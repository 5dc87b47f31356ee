"""Seeded round trips, and garbage for grrd's own parsers, which may raise only grrd's errors."""

import json
import math
from contextlib import suppress

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import sparse

from grrd.client.frame import frame_of
from grrd.daemon.settings import Settings, load_settings
from grrd.errors import GrrdError, InputError
from grrd.files.raw import RawFile, frames_of
from grrd.files.scenes import read_picture
from grrd.files.sidecars import read_shutter, recorded_drift
from grrd.files.text import validated
from grrd.model.calibration import Calibration, CameraFacts, Origin
from grrd.model.calibration_file import load_calibration, save_calibration
from grrd.model.choices import RawFormat
from grrd.model.matrix import MatrixInMemory
from grrd.model.sensor import Cfa, Sensor
from grrd.model.shutter import Shutter, parse_time
from grrd.model.size import Size
from grrd.sim.faults import Faults
from grrd.wire.endpoints import checked_endpoint, is_local
from grrd.wire.keys import read_client_key
from grrd.wire.messages import counts_fields, decode, encode, picture_fields, pixels_of
from tests.support.stand_in import FACTS

sizes = st.builds(Size, st.integers(1, 5), st.integers(1, 5))
light = st.floats(0, 2.0**120, width=32)
leaves = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(max_size=12)
anything = st.recursive(
    leaves,
    lambda inner: st.lists(inner, max_size=9) | st.dictionaries(st.text(max_size=4), inner),
    max_leaves=9,
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@st.composite
def mutated(draw, content):
    """With a few stretches replaced."""
    odd = st.sampled_from([b"", b"nan", b"-1", b"1e999", b"9" * 5000, b"\0", b"\n", b"\xff", b"[" * 3000])
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(content)))
        content = (
            content[:start] + draw(odd | st.binary(max_size=4)) + content[start + draw(st.integers(0, 6)) :]
        )
    return content


@st.composite
def calibrations(draw):
    noise = draw(st.floats(0, 200)), draw(st.floats(0, 200)), draw(st.floats(0.001, math.inf))
    sensor, scene = (
        Sensor(draw(sizes), draw(st.sampled_from(Cfa)), draw(st.integers(8, 16)), *noise),
        draw(sizes),
    )
    dense = draw(arrays(np.float32, (sensor.size.area, scene.area), elements=light))
    dense[0, 0] = 1
    invalid, outside = (
        np.array(draw(st.lists(st.integers(0, each.area - 1))), np.int32) for each in (sensor.size, scene)
    )
    return Calibration(
        draw(st.text()), sensor, scene, MatrixInMemory(sparse.csr_array(dense)),
        Origin(draw(st.text()), draw(st.dictionaries(st.text(), st.text() | st.integers()))), invalid,
        CameraFacts(draw(st.none() | st.text(min_size=1)), draw(st.floats(-1e9, 1e9))), outside,
        draw(st.tuples(*[st.floats(0.001, 1000)] * 3)), draw(st.floats(0, 1e9)),
    )  # fmt: skip


@given(calibrations())
def test_any_calibration_comes_back_whole(folder, saved):
    save_calibration(saved, folder / "head.h5")
    loaded = load_calibration(folder / "head.h5")
    for name in vars(saved).keys() - {"matrix"}:
        np.testing.assert_equal(getattr(loaded, name), getattr(saved, name))
    np.testing.assert_array_equal(
        *(each.matrix.rows(0, saved.sensor.size.area).toarray() for each in (loaded, saved))
    )


@given(
    arrays(
        np.float32,
        st.tuples(st.integers(1, 4), st.integers(1, 4), st.just(3)),
        elements=st.floats(0, None, allow_infinity=False, width=32),
    )
)
def test_any_picture_survives_the_wire(picture):
    exact, halved = (
        pixels_of(decode(encode("hdr", picture_fields(picture, each)))) for each in ("float32", "float16")
    )
    np.testing.assert_array_equal(exact, picture, strict=True)
    np.testing.assert_allclose(
        halved, picture, rtol=2.0**-10, atol=max(float(picture.max()) * 2.0**-38, 2.0**-124)
    )


@given(arrays(st.sampled_from([np.uint8, np.uint16]), array_shapes(min_dims=2, max_dims=3)))
def test_any_raw_frame_survives_the_wire(counts):
    np.testing.assert_array_equal(
        pixels_of(decode(encode("raw", counts_fields(counts.T)))), counts.T, strict=True
    )


MESSAGE = {"v": 1, "seq": 3} | FACTS | picture_fields(np.ones((1, 2, 3), np.float32), "float16")


@given(
    mutated(encode("hdr", MESSAGE))
    | st.dictionaries(st.sampled_from([*MESSAGE, "jpeg"]), anything, max_size=2).map(
        lambda odd: b"hdr\0" + msgpack.packb(MESSAGE | odd)
    )
)
def test_a_damaged_message_gives_a_frame_or_an_error(message):
    with suppress(GrrdError):
        assert frame_of(decode(message), ("first", 1)).pixels.ndim in (2, 3)


@given(
    microseconds=st.integers(1, 10**6),
    unit=st.sampled_from(
        [("us", 1), ("µs", 1), ("\N{GREEK SMALL LETTER MU}s", 1), ("MS", 1e3), ("s", 1e6), ("", 1e6)]
    ),
    space=st.sampled_from(["", " ", "\N{NO-BREAK SPACE}", "\N{NARROW NO-BREAK SPACE}"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    newline=st.sampled_from(["\n", "\r\n"]),
)
def test_a_time_is_the_same_however_it_is_spelt_and_saved(
    folder, microseconds, unit, space, encoding, newline
):
    time = json.dumps(f"{microseconds / unit[1]}{space}{unit[0]}", ensure_ascii=False)
    (folder / "grrd.toml").write_text(f"# Réglages\nt0 = {time}\n", encoding, newline=newline)
    (folder / "frame.json").write_text(f'{{\n"t0": {time},\n"line_time": 0}}', encoding, newline=newline)
    assert load_settings(folder / "grrd.toml", {}).t0 == pytest.approx(microseconds / 1e6)
    assert read_shutter(folder / "frame.png").t0 == pytest.approx(microseconds / 1e6)


@given(st.dictionaries(st.sampled_from([*Settings.model_fields]), anything, max_size=2))
def test_settings_are_refused_or_come_back_as_they_are_given_out(values):
    with suppress(InputError):
        settings = validated(Settings, values)
        assert Settings(**json.loads(settings.model_dump_json())) == settings


@given(
    mutated(
        b't0 = "1 us"\nfps = 3\nwhite_balance = [1, 2, 1]\nfaults = "hot=0.1"\npublish = "tcp://[::1]:1"\n'
    )
)
def test_a_damaged_settings_file_is_read_or_refused(folder, content):
    (folder / "grrd.toml").write_bytes(content)
    with suppress(InputError):
        assert is_local(load_settings(folder / "grrd.toml", {}).control)


@given(mutated(b'{"t0": 1, "line_time": "2us", "grrd_recording": 1, "calibration": "id", "drift": {"x": 1}}'))
def test_a_damaged_json_file_is_read_or_refused(folder, content):
    (folder / "frame.json").write_bytes(content)
    with suppress(InputError):
        assert isinstance(read_shutter(folder / "frame.png"), Shutter)
    with suppress(InputError):
        assert recorded_drift(folder / "frame.png", "id").reach < 300


@pytest.mark.parametrize(
    ("parse", "sample"),
    [
        (parse_time, "1.5e2 us"),
        (Size.parse, "400\N{MULTIPLICATION SIGN}400"),
        (Faults.parse, "drift=1,2 ramp=flat"),
        (checked_endpoint, "tcp://[::1]:80"),
    ],
)
@given(data=st.data())
def test_damaged_text_is_read_or_refused(parse, sample, data):
    kind = type(parse(sample))
    with suppress(InputError):
        assert type(parse(data.draw(mutated(sample.encode())).decode(errors="surrogateescape"))) is kind


@given(
    mutated(b"".join(b'%s-key = "%s"\n' % (name, b"a" * 40) for name in (b"public", b"secret", b"server")))
)
def test_a_damaged_key_is_read_or_refused(folder, content):
    (folder / "key").write_bytes(content)
    with suppress(InputError):
        assert len(read_client_key(folder / "key").secret) == 40


@given(
    st.binary(max_size=50) | mutated(b"P5\n4 2\n1023\n" + bytes(16)),
    st.integers(8, 16),
    st.sampled_from(RawFormat),
)
def test_any_bytes_are_frames_of_the_sensor_or_are_refused(folder, content, bits, raw_format):
    (folder / "frame.raw").write_bytes(content)
    with suppress(InputError):
        for frame in frames_of(RawFile(folder / "frame.raw", Sensor(Size(4, 2), Cfa.MONO, bits), raw_format)):
            assert (frame.read().shape, frame.read().max() < 2**bits) == ((2, 4), True)


@given(
    mutated(b"#?RADIANCE\nEXPOSURE=2\nCOLORCORR=1 2 3\nFORMAT=32-bit_rle_rgbe\n\n-Y 1 +X 2\n" + b"\x80" * 8)
)
def test_a_damaged_radiance_file_is_light_or_is_refused(folder, content):
    (folder / "scene.hdr").write_bytes(content)
    with suppress(InputError):
        assert np.isfinite(read_picture(folder / "scene.hdr")).all()
