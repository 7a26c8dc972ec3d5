"""Whatever the producer of a virtual camera sends, it harms only its own picture."""

import errno
import mmap
import os
import re
import threading
from contextlib import ExitStack, suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import v4l2d
from tests.support.frames import state_becomes, take
from tests.support.process import holdings, open_files
from tests.support.producers import BareProducer, memory_with
from tests.support.waiting import until
from v4l2d.common.source import wire
from v4l2d.daemon.sources.remote import messages
from v4l2d.video import convertible
from v4l2d.video.convert.letterbox import Letterbox
from v4l2d.video.output import Output

SIZE = 64 * 48 * 2
BLACK, WHITE = b"\x10\x80" * (SIZE // 2), b"\xeb\x80" * (SIZE // 2)


@pytest.fixture
def camera(rig):
    return v4l2d.add_virtual("Studio", 64, 48, fps=60)


def header(kind, length=0, buffer=0):
    return wire.HEADER.pack(kind, length, buffer, 0, 0, 0)


def described(**fields):
    return wire.pack_json({"type": "format", "format": "YUYV", "width": 64, "height": 48, **fields})


def picture_in(stream):
    return until(lambda: (frame := stream.poll()) and frame.data != BLACK and frame)


def test_each_wrong_packet_is_named_and_the_client_gets_black(rig, camera):
    wrong = {
        b"GET / HTTP/1.1\r\n" * 2: "no packet of kind",
        header(1, 2**31): "The most is 4096",
        header(1, 4000) + b"[" * 4000: "not JSON",
        header(1, 2) + b"\xff\xfe": "not JSON",
        header(1, 2) + b"[]": 'with a "type"',
        header(2, SIZE - 1, wire.INLINE): f"needs {SIZE}",
        header(2, 0, 1): "no buffer 1",
        header(3): "Only the daemon",
        described(format="MJPG"): '"format" cannot be "MJPG"',
        described(width=8192, height=8192): "Send smaller frames",
        described(width=63): "come in pairs",
        described(height=True): '"height" must be a whole number',
        described(fps=float("nan")): "A rate must be",
        described(strides=[2**40]): '"strides" must be',
        wire.pack_json({"type": "allocate", "buffer": 2}): "from 0 to 1",
        wire.pack_json({"type": "allocate", "buffer": 0}) * 2: "buffer 0 already",
        wire.pack_json({"type": "buffer", "buffer": 0, "planes": [{"offset": 0}]}): "their descriptors",
    }
    with camera.capture() as stream:
        for packet, cause in wrong.items():
            with BareProducer(camera) as producer:
                producer.greet()
                producer.send_regardless(packet)
                goodbye = producer.expect("goodbye").fields
                assert goodbye["error"] == "InvalidArgument" and cause in goodbye["message"]
            assert stream.read(timeout=30, latest=True).data == BLACK


def test_a_later_version_and_its_additions_are_welcome(camera):
    with BareProducer(camera) as producer, camera.capture(queue=8) as stream:
        producer.send({"type": "hello", "version": 7, "depth": 10})
        assert producer.expect("hello").fields["version"] == 1
        producer.expect("start")
        producer.send({"type": "subtitles"})
        producer.socket.sendall(described(strides=[131], hdr=True))
        stream.poll(latest=True)
        producer.send_frame((WHITE[:128] + b"pad") * 48)
        assert picture_in(stream).data == WHITE


@pytest.mark.parametrize("kernel", ["this", "before 6.16"])
def test_no_descriptor_of_a_producer_enters_the_daemon(rig, camera, kernel):
    """The daemon would have to close it, and a FUSE server can make that last for ever."""
    if kernel != "this":
        rig.tell("set_constants", _SO_PASSRIGHTS=9999)
    with BareProducer(camera) as producer, os.fdopen(memory_with(WHITE), "rb") as memory:
        producer.greet()
        producer.expect("hello")
        with suppress(PermissionError):  # From Linux 6.16 on.
            producer.send({"type": "buffer", "buffer": 0, "planes": [{"offset": 0}]}, [memory.fileno()])
        producer.send_regardless(header(wire.PacketKind.FRAME) + header(wire.PacketKind.RELEASE))
        assert re.search("no buffer 0|more descriptors", producer.expect("goodbye").fields["message"])
        assert not any("memfd:producer" in path for path in open_files(rig.process.pid))


def test_shared_memory_cannot_shrink_and_rewriting_it_changes_no_frame_of_a_client(camera):
    with BareProducer(camera) as producer, camera.capture(queue=8) as stream:
        producer.greet()
        producer.send({"type": "allocate", "buffer": 0})
        [descriptor] = producer.expect("allocated").descriptors
        with pytest.raises(OSError, match=os.strerror(errno.EPERM)):
            os.ftruncate(descriptor, 0)
        memory = mmap.mmap(descriptor, SIZE)
        memory[:] = WHITE
        stream.poll(latest=True)
        producer.send_frame(buffer=0)
        producer.expect("release")
        with picture_in(stream).hold() as frame:
            memory.madvise(mmap.MADV_REMOVE)
            producer.send_frame(buffer=0)
            assert picture_in(stream).data == bytes(SIZE) and frame.data == WHITE
        producer.socket.close()
        until(lambda: not os.fstat(descriptor).st_blocks)  # Those pages were charged to the daemon.
        os.close(descriptor)


def test_half_a_frame_is_never_shown_and_does_not_hold_up_the_kill_switch(rig, camera):
    rig.tell("set_constants", _LONGEST_FILL=3600)
    with BareProducer(camera) as producer, camera.capture(queue=8) as stream:
        producer.greet()
        producer.expect("start")
        producer.send_frame(WHITE[:100], length=SIZE)
        seen = take(stream, 20, lambda frame: frame.data)
        assert stream.read(timeout=30, latest=True).data == BLACK
        v4l2d.set_blocked(True)
        state_becomes(stream, "blocked")
        producer.socket.sendall(WHITE[100:])
        producer.expect("release")
        assert not stream.poll() and all(bytes(data)[100:] == BLACK[100:] for data in seen)
        v4l2d.set_blocked(False)
        assert stream.read(timeout=30).data == BLACK


def test_a_producer_that_never_reads_is_dropped(rig):
    camera = v4l2d.add_virtual("Studio", 64, 48, fps=120)
    with BareProducer(camera) as producer:
        producer.greet()
        with pytest.raises(ConnectionError):
            while True:
                producer.socket.sendall(described() + wire.pack_json({"type": "allocate", "buffer": 0}))
                producer.send_frame(buffer=0)
    until(lambda: not any("v4l2d-producer" in path for path in open_files(rig.process.pid)))


def test_descriptors_that_a_producer_leaves_unread_count_against_its_user(rig, camera):
    rig.tell("set_constants", _MOST_LINKS=2)

    def try_to_feed():
        with suppress(v4l2d.LimitExceeded):
            return BareProducer(camera)

    with ExitStack() as hoarded:
        for _ in range(2):
            producer = hoarded.enter_context(BareProducer(camera))
            producer.greet()
            producer.socket.sendall(wire.pack_json({"type": "allocate", "buffer": 0}) * 2)
            until(lambda: not v4l2d.device("Studio").virtual.has_producer)
        with pytest.raises(v4l2d.LimitExceeded, match="2 producers"):
            BareProducer(camera)
    until(try_to_feed).socket.close()


def test_frames_that_are_larger_than_their_camera_count_against_its_owner(rig, camera):
    rig.tell("set_constants", MOST_MEMORY=64 << 20)
    with pytest.raises(v4l2d.LimitExceeded, match="needs 118 MiB"):
        v4l2d.VirtualCamera(camera, 3840, 2160)
    with v4l2d.VirtualCamera(camera, 2560, 1440), pytest.raises(v4l2d.LimitExceeded):
        v4l2d.add_virtual("Other", 1280, 720)
    until(lambda: not v4l2d.device("Studio").virtual.has_producer)
    v4l2d.add_virtual("Other", 1280, 720)


def test_a_flood_of_formats_is_slowed_and_leaves_nothing_behind(rig, camera):
    def flood():
        with suppress(OSError):
            while True:
                producer.socket.sendall(described(format="NV12") + described(format="RGB3"))

    before = holdings(rig.process.pid)
    with BareProducer(camera) as producer, camera.capture(native=True) as stream:
        producer.greet()
        (thread := threading.Thread(target=flood)).start()
        assert take(stream, 60, lambda frame: frame.data == BLACK) == [True] * 60
        v4l2d.remove_virtual("Studio")
        thread.join()
    until(lambda: holdings(rig.process.pid) <= (before[0] + 1, before[1]))


_sides = st.sampled_from([2, 4, 6, 30, 64, 2048]) | st.integers(2, 200)


@settings(max_examples=250)
@given(
    st.sampled_from(convertible.FEEDABLE),
    _sides,
    _sides,
    st.sampled_from(["YUYV", "NV12", "YU12", "RGB3", "GREY", "AR24"]),
    _sides,
    _sides,
)
def test_any_frame_that_is_allowed_can_be_fitted_into_any_camera(fourcc, width, height, target, to_width, to_height):
    def even(name, side):
        return side & ~1 if convertible.is_yuv(name) else side

    fields = {"format": fourcc, "width": even(fourcc, width), "height": even(fourcc, height)}
    layout = messages.read_format(fields, messages.ProducerLimits(convertible.FEEDABLE)).layout()
    output = Output.converted(target, even(target, to_width), even(target, to_height))
    letterbox, size = Letterbox(layout, output), output.layout().buffer_size
    letterbox.memory[:] = b"\x80" * len(letterbox.memory)
    into = mmap.mmap(-1, size + 4096)
    into[:] = b"\1" * len(into)
    letterbox.render(into)
    assert b"\1" not in into[: output.layout().frame_size] and into[size:] == b"\1" * 4096
