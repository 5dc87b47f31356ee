import tracemalloc

import msgpack
import numpy as np
import pytest
import zmq

from grrd.errors import GrrdError, InputError
from grrd.wire.endpoints import bind, checked_endpoint, connect, is_local
from grrd.wire.messages import counts_fields, encode, peek, picture_fields, pixels_of
from tests.support.commands import radiance


@pytest.mark.parametrize("unit", [0, 1e-20, 1, 1e30])
@pytest.mark.parametrize(("wire_type", "dtype", "error"), [("float16", "<f2", 5e-4), ("float32", "<f4", 0)])
def test_160_db_survive_the_wire_in_any_unit(unit, wire_type, dtype, error):
    picture = (unit * np.logspace(-8, 0, 24)).astype(np.float32).reshape(2, 4, 3)
    topic, _, body = encode("hdr", picture_fields(picture, wire_type)).partition(b"\0")
    message = msgpack.unpackb(body)
    assert (topic, message["v"], message["dtype"], message["shape"]) == (b"hdr", 1, dtype, [2, 4, 3])
    np.testing.assert_allclose(radiance(message), picture, rtol=error)


def test_a_file_name_that_is_not_utf_8_still_gives_a_valid_message():
    assert msgpack.unpackb(encode("hdr", {"source": "caf\udce9.png"})[4:])["source"] == "caf\\udce9.png"


@pytest.mark.parametrize(
    "text", ["5570", "udp://127.0.0.1:1", "tcp://127.0.0.1", "tcp://127.0.0.1:70000", "ipc://"]
)
def test_other_text_is_not_an_endpoint(text):
    with pytest.raises(InputError, match="not an endpoint"):
        checked_endpoint(text)


def test_only_loopback_and_ipc_are_local():
    local = "tcp://127.0.0.1:1", "tcp://localhost:1", "tcp://[::1]:1", "ipc://socket"
    assert all(is_local(checked_endpoint(endpoint)) for endpoint in local)
    assert not any(map(is_local, ("tcp://*:1", "tcp://0.0.0.0:1", "tcp://eth0:1")))


def test_binding_destroys_neither_a_file_nor_a_live_socket(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes").write_text("kept")
    with zmq.Context() as context, context.socket(zmq.PUB) as first, context.socket(zmq.PUB) as second:
        bind(first, "ipc://live", "publish")
        for name, cause in (("live", "in use"), ("notes", "in the way")):
            with pytest.raises(GrrdError, match=cause):
                bind(second, f"ipc://{name}", "publish")
    assert (tmp_path / "notes").read_text() == "kept"


def test_every_half_float_that_can_be_sent_is_read_exactly():
    halves = np.append(np.arange(0x7C00), 0x8000).astype("<u2").view("<f2")[None]
    read = pixels_of({"shape": halves.shape, "dtype": "<f2", "data": halves.tobytes(), "scale": 2.0**40})
    np.testing.assert_array_equal(read, halves.astype(np.float32) * 2**40, strict=True)


def test_both_ends_give_up_on_a_machine_that_falls_silent():
    with zmq.Context() as context, context.socket(zmq.PUB) as head, context.socket(zmq.SUB) as client:
        connect(client, bind(head, "tcp://127.0.0.1:*", "publish"))
        for end, seconds in (client, 7), (head, 30):
            probing = end.tcp_keepalive_idle + end.tcp_keepalive_intvl * end.tcp_keepalive_cnt
            assert (end.tcp_keepalive, probing, end.tcp_maxrt) == (1, seconds, 1000 * seconds)
        assert (client.connect_timeout, client.handshake_ivl) == (3000, 7000)


def test_a_raw_frame_is_copied_once_and_its_facts_are_read_without_it():
    counts = np.arange(10**6, dtype=np.uint16).reshape(1000, 1000)
    tracemalloc.start()
    message = encode("raw", counts_fields(counts) | {"seq": 7})
    facts = peek(memoryview(message))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * counts.nbytes
    assert facts == {"v": 1, "shape": [1000, 1000], "dtype": "<u2", "seq": 7}
    assert msgpack.unpackb(message[4:]) == facts | {"data": counts.tobytes()}


def test_half_floats_are_the_nearest_ones_down_to_zero():
    picture = np.float32(np.r_[0, np.geomspace(1e-9, 30000, 2999)]).reshape(20, 50, 3)[:, ::-1]
    before, fields = picture.copy(), picture_fields(picture, "float16")
    assert fields["scale"] == 1
    np.testing.assert_array_equal(picture, before)
    sent, nearest = np.frombuffer(fields["data"], "<f2").reshape(picture.shape), picture.astype("<f2")
    assert (np.abs(sent - np.float64(picture)) <= 1.001 * np.abs(nearest - np.float64(picture))).all()
