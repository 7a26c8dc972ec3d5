"""Whatever happens to a camera and its clients, in whatever order. The daemon is the real one."""

import errno
import os
import select
import time
import zlib
from contextlib import suppress

import numpy
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import v4l2d
from tests.rig import actions
from tests.rig.hardware import webcam
from tests.support import injection
from tests.support.process import holdings, open_files
from tests.support.waiting import until
from v4l2d.simulator.spec import NodeSpec

CAMERA = webcam(nodes=(NodeSpec(formats=("YUYV",), sizes=((32, 24), (64, 48), (128, 72)), rates=(120, 60, 30)),))
REQUESTS = st.builds(
    lambda mode, way, more: mode | way | more,
    st.fixed_dictionaries(
        {}, optional={"width": st.sampled_from([32, 64, 128]), "fps": st.sampled_from([20, 60, 120])}
    ),
    st.sampled_from([{}, {}, {"format": "nv12"}, {"native": True}, {"transport": "dmabuf"}, {"io": "mmap"}]),
    st.fixed_dictionaries({"reconnect": st.booleans(), "queue": st.sampled_from([1, 4, 8])}),
)
ANY_CLIENT = st.integers(0, 5)


class Client:
    """It keeps every buffer that it is ever given."""

    def __init__(self, camera, options):
        self.stream, self.options = camera.capture(**options), options
        self.is_stalled = False
        self.sequence = -1
        self.views = {}
        self.held = None
        self.forbidden = []  # The spans of time in which no frame may have been taken.

    def read(self):
        """Reads all that is waiting, and returns whether there was a frame."""
        self.check_held_frame()
        before, self.held = self.sequence, None
        with suppress(v4l2d.Disconnected):
            while frame := self.stream.poll():
                self.check(frame)
        return self.sequence > before

    def hold_a_frame(self):
        if select.select([self.stream], [], [], 0.1)[0]:
            self.check_held_frame()
            with suppress(v4l2d.Disconnected):
                frame = self.stream.poll()
                self.held = frame and (self.check(frame), bytes(frame.data))

    def check_held_frame(self):
        assert not self.held or bytes(self.held[0].data) == self.held[1], "a frame changed before its release"

    def check(self, frame):
        negotiated = self.stream.format
        assert frame.size == negotiated.frame_size and [p.stride for p in frame.layout] == negotiated.bytes_per_line
        body = numpy.frombuffer(frame.planes[0], "u1")[negotiated.bytes_per_line[0] * 4 :]
        assert int(body.max()) - int(body.min()) <= 1, "the frame is torn"
        assert frame.sequence > self.sequence
        assert not any(start < frame.timestamp_ns < end for start, end in self.forbidden)
        self.sequence = frame.sequence
        self.views[os.fstat(frame.descriptors[0]).st_ino] = frame.planes[0]
        return frame

    def look(self):
        return [zlib.crc32(view) for view in self.views.values()]


class Machine(RuleBasedStateMachine):
    rig = logind = None

    def __init__(self):
        super().__init__()
        self.clients = []
        self.gone = []  # What each client saw when it lost access, and must go on seeing.
        self.blocked_at = None
        self.is_asleep = False
        self.camera = self.rig.plug(CAMERA, (actions.number_frames,))

    @property
    def may_run(self):
        return self.camera is not None and self.blocked_at is None and not self.is_asleep

    def pick(self, index):
        return self.clients[index % len(self.clients)]

    @initialize(options=REQUESTS)
    def begin(self, options):
        self.clients.append(Client(self.camera, options))

    @precondition(lambda self: self.camera and len(self.clients) < 6)
    @rule(
        options=REQUESTS,
        fault=st.sampled_from([None] * 5 + ["s_fmt", "reqbufs", "streamon"]),
        code=st.sampled_from([errno.EBUSY, errno.ENOSPC]),
        times=st.integers(1, 3),
    )
    def join(self, options, fault, code, times):
        if fault:
            self.rig.apply(actions.fail, fault, code, times)
        try:
            self.clients.append(Client(self.camera, options))
        except v4l2d.Error as error:
            assert not self.may_run or fault or (options.get("native") and isinstance(error, v4l2d.Busy)), error
        else:
            assert self.may_run
        self.rig.apply(actions.mend_calls)

    @precondition(lambda self: self.clients)
    @rule(index=ANY_CLIENT, politely=st.booleans())
    def leave(self, index, politely):
        client = self.pick(index)
        self.clients.remove(client)
        client.check_held_frame()
        if politely:
            next(each for each in v4l2d.active_streams() if each.object_path == client.stream.path).close()
            client.forbidden.append((time.monotonic_ns(), float("inf")))
            client.read()
            assert client.stream.reason == "closed"
        client.stream.close()
        until(lambda: client.stream.path not in [each.object_path for each in v4l2d.active_streams()])
        self.gone.append((list(client.views.values()), client.look()))

    @precondition(lambda self: self.clients)
    @rule(index=ANY_CLIENT)
    def stall_or_resume(self, index):
        client = self.pick(index)
        client.is_stalled = not client.is_stalled
        client.hold_a_frame()

    @rule()
    def block_or_unblock(self):
        if self.blocked_at:
            for client in self.clients:
                client.forbidden.append((self.blocked_at, time.monotonic_ns()))
        v4l2d.set_blocked(self.blocked_at is None)
        self.blocked_at = None if self.blocked_at else time.monotonic_ns()
        if self.blocked_at:
            assert not self.camera or not self.rig.apply(actions.is_streaming)
            self.gone += [
                (list(each.views.values()), each.look()) for each in self.clients if not each.stream.format.converted
            ]

    @precondition(lambda self: self.may_run)
    @rule(options=REQUESTS, nth=st.integers(0, 100))
    def fail_in_the_session_then_block(self, options, nth):
        """test_session.py tries every call in turn. Here one of them fails with real threads, buffers and clients."""
        self.rig.apply(injection.arm, nth)
        with suppress(v4l2d.Error):
            self.clients.append(Client(self.camera, options))
        self.block_or_unblock()
        if self.rig.apply(injection.disarm):
            for client in self.clients:
                client.stream.close()
            self.clients.clear()
            until(lambda: not v4l2d.active_streams())

    @rule()
    def sleep_or_wake(self):
        self.is_asleep = not self.is_asleep
        self.logind.announce_sleep(self.is_asleep)
        until(lambda: bool(self.logind.locks()) != self.is_asleep)

    @rule(fault=st.booleans())
    def unplug_or_replug(self, fault):
        if self.camera is None:
            is_awaited = self.clients and not (self.blocked_at or self.is_asleep)
            faults = [(actions.fail, "streamon", errno.EIO, 2)] if fault and is_awaited else []
            self.camera = self.rig.plug(CAMERA, (actions.number_frames,), *faults)
            until(lambda: not is_awaited or self.rig.apply(actions.is_streaming))
            return
        self.rig.unplug()
        self.camera = None
        for client in [client for client in self.clients if not client.options["reconnect"]]:
            until(lambda client=client: (client.read(), client.stream.reason == "disconnected")[1])
            client.stream.close()
            self.clients.remove(client)

    @invariant()
    def streams_flow_or_the_camera_is_off(self):
        for client in (client for client in self.clients if not client.is_stalled):
            client.read()
            if self.may_run:
                until(client.read)
            assert client.stream.reason is None
        if self.camera and not (self.may_run and self.clients):
            until(lambda: not self.rig.apply(actions.is_streaming) and v4l2d.device().in_use == "no")

    @invariant()
    def formats_hold(self):
        listed = {each.object_path: each.format for each in v4l2d.active_streams()}
        assert all(listed[client.stream.path] == client.stream.format for client in self.clients)

    @invariant()
    def nothing_new_shows_in_kept_buffers(self):
        for views, seen in self.gone:
            assert [zlib.crc32(view) for view in views] == seen

    def teardown(self):
        for client in self.clients:
            client.stream.close()
        v4l2d.set_blocked(False)
        if self.is_asleep:
            self.sleep_or_wake()
        pid = self.rig.process.pid
        until(lambda: not v4l2d.active_streams() and not [path for path in open_files(pid) if "memfd:" in path])
        if self.camera:
            until(lambda: self.rig.apply(actions.count_handles) == 0)
            self.rig.unplug()
        until(lambda: holdings(pid)[1] == 1)


@pytest.mark.timeout(3600)
def test_no_order_of_events_leaks_a_buffer_or_a_frame_changes_a_format_or_leaves_the_camera_on(logind, rig):
    until(logind.locks)
    Machine.rig, Machine.logind = rig, logind
    examples = int(os.environ.get("STATE_MACHINE_EXAMPLES", 15))
    # Shrinking would take minutes of waiting on a real daemon.
    phases, checks = [Phase.generate], list(HealthCheck)
    run_state_machine_as_test(
        Machine,
        settings=settings(max_examples=examples, stateful_step_count=25, phases=phases, suppress_health_check=checks),
    )
    faults = rig.log.count("\ntests.support.injection.InjectedFault")
    assert 0 < faults == rig.log.count("Traceback")
    (rig.directory / "log").write_text("")
