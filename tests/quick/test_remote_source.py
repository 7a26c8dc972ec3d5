"""A camera that another process drives by the source protocol, under the real daemon."""

import fcntl
import os
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

import v4l2d
from tests.rig import remote
from tests.support.commands import CHECKOUT, SYSTEM_PYTHON, run
from tests.support.frames import state_becomes
from tests.support.process import open_files
from tests.support.producers import CHROMA, LUMA, PaperProducer, memory_with
from tests.support.waiting import until


@pytest.fixture
def attach(rig, tmp_path):
    def attach(**options):
        before = rig.tell("with_registry", remote.attach, str(path))
        paper = stack.enter_context(closing(PaperProducer(server.accept()[0], **options)))
        until(lambda: rig.tell("with_registry", remote.attachments) > before)
        return paper

    path = tmp_path / "paper"
    with ExitStack() as stack, socket.create_server(str(path), family=socket.AF_UNIX) as server:
        yield attach


def frame_from(paper, stream, **stamps):
    """The stream may be a moment behind its start, and the daemon drops frames until then."""
    return until(lambda: paper.send(**stamps) or stream.poll())


def test_the_producers_end_needs_only_the_standard_library():
    code = "import sys, v4l2d.common.source.producer; print(*sys.modules)"
    loaded = run(SYSTEM_PYTHON, "-S", "-B", "-c", code, cwd=CHECKOUT).stdout.split()
    assert {name.partition(".")[0] for name in loaded} - sys.stdlib_module_names == {"__main__", "v4l2d"}


@pytest.mark.parametrize("paddings", [(0, 0), (32, 32), (32, 6)], ids=["tight", "padded", "padded unevenly"])
def test_planes_arrive_whole_and_the_camera_runs_only_for_a_stream(rig, attach, paddings):
    paper = attach(paddings=paddings)
    assert not paper.calls
    with v4l2d.capture("paper", width=128, height=96) as stream:
        assert (stream.format.format, stream.format.encoding, stream.format.range) == ("NV12", "bt709", "full")
        assert frame_from(paper, stream).data == bytes([LUMA]) * 128 * 96 + bytes([CHROMA]) * 128 * 48
    until(lambda: paper.calls == [("start", 128), ("stop",)])
    until(lambda: not any("memfd:producer" in path for path in open_files(rig.process.pid)))


def test_timestamps_are_kept_and_a_gap_in_the_numbers_is_lost_frames(attach):
    paper = attach()
    with v4l2d.capture("paper") as stream:
        first = frame_from(paper, stream, sequence=10).sequence
        time.sleep(0.15)  # The time in which two frames can have been lost.
        paper.send(sequence=13, timestamp_ns=(taken := time.monotonic_ns()))
        frame = stream.read(timeout=30)
        assert (frame.sequence, frame.timestamp_ns) == (first + 3, taken)
        paper.send(sequence=2**63, timestamp_ns=2**63)
        frame = stream.read(timeout=30)
        assert frame.sequence < first + 1000 and taken < frame.timestamp_ns < time.monotonic_ns()


def test_a_refusal_reaches_the_client_under_its_name(attach):
    paper = attach()
    paper.refusal = v4l2d.Busy("rpicam-still\x1b has it.")
    with pytest.raises(v4l2d.Busy, match="rpicam-still\ufffd has it"):
        v4l2d.capture("paper")


def test_a_stream_waits_for_the_next_producer(rig, attach):
    paper, camera = attach(), v4l2d.device("paper")
    with camera.capture(width=64) as stream:
        frame_from(paper, stream)
        paper.close()
        state_becomes(stream, "waiting")
        assert until(lambda: rig.tell("with_registry", remote.losses)) == ["The producer has hung up."]
        paper = attach()
        until(lambda: paper.is_on)
        assert paper.calls == [("start", 64)]
        assert frame_from(paper, stream)


@pytest.mark.parametrize("fault", ["failure", "silence"])
def test_a_camera_that_fails_or_falls_silent_is_started_again(rig, attach, fault):
    paper = attach()
    if fault == "silence":
        rig.tell("set_constants", FRAME_TIMEOUT=0.2)
    with v4l2d.capture("paper", width=64, reconnect=True):
        if fault == "failure":
            paper.producer.fail(v4l2d.Failed("The sensor has gone."))
        until(lambda: [call[0] for call in paper.calls[:3]] == ["start", "stop", "start"])


@pytest.mark.parametrize("moment", ["streaming", "starting"])
def test_the_kill_switch_holds_with_a_hung_producer(rig, attach, moment):
    rig.tell("set_constants", ANSWER_TIMEOUT=3600)
    paper = attach()
    with ExitStack() as stack, ThreadPoolExecutor() as pool:
        if moment == "streaming":
            frame_from(paper, stack.enter_context(v4l2d.capture("paper")))
        paper.may_answer.clear()
        if moment == "starting":
            joining = pool.submit(v4l2d.capture, "paper")
            until(lambda: paper.calls)
        v4l2d.set_blocked(True)
        assert v4l2d.device("paper").in_use == "no"
        assert "does not answer" in until(lambda: rig.tell("with_registry", remote.losses))[0]
        assert moment == "streaming" or isinstance(joining.exception(), v4l2d.Blocked)


def test_sleep_does_not_wait_for_a_hung_producer(logind, rig, attach):
    paper = attach()
    with v4l2d.capture("paper") as stream:
        frame_from(paper, stream)
        until(logind.locks)
        paper.may_answer.clear()
        logind.announce_sleep(True)
        until(lambda: not logind.locks() and rig.tell("with_registry", remote.losses))


def test_a_descriptor_that_blocks_the_daemons_thread_costs_only_that_producer(rig, attach):
    rig.tell("set_constants", _is_dma_buf=remote.hang)
    attach()
    rig.tell("set_constants", ANSWER_TIMEOUT=1)
    with pytest.raises(v4l2d.Failed, match="does not answer"):
        v4l2d.capture("paper")
    until(lambda: rig.tell("with_registry", remote.losses))
    rig.tell("set_constants", _is_dma_buf=remote.is_never_so, ANSWER_TIMEOUT=60)
    paper = attach()
    with v4l2d.capture("paper") as stream:
        assert frame_from(paper, stream)


def huge_pages(_):
    descriptor = os.memfd_create("producer", os.MFD_HUGETLB | os.MFD_ALLOW_SEALING)
    os.ftruncate(descriptor, 2 << 20)
    fcntl.fcntl(descriptor, fcntl.F_ADD_SEALS, fcntl.F_SEAL_SHRINK)
    return descriptor


@pytest.mark.parametrize(
    ("memory", "cause"),
    [
        (lambda content: memory_with(content, seals=0), "F_SEAL_SHRINK"),
        (huge_pages, "no huge pages"),
        (lambda _: os.open(__file__, os.O_RDONLY), "must be a dma-buf"),
        (lambda _: os.open("/dev/zero", os.O_RDONLY), "must be a dma-buf"),
        (lambda _: os.eventfd(0), "must be a dma-buf"),
        (lambda content: memory_with(content[:-40]), "its planes need"),
    ],
    ids=["shrinkable", "huge pages", "file", "device", "eventfd", "short"],
)
def test_memory_that_could_fault_is_refused(rig, attach, memory, cause):
    paper = attach(memory=memory)
    with pytest.raises(v4l2d.Failed, match=cause):
        v4l2d.capture("paper")
    until(lambda: paper.ending)
    until(lambda: not any("memfd:producer" in path for path in open_files(rig.process.pid)))
