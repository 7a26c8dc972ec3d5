"""A stream that waits for its camera still says which one that is."""

import v4l2d
from tests.support.commands import ctl, ctl_json
from tests.support.frames import state_becomes
from tests.support.waiting import until


def test_a_stream_keeps_the_id_of_its_unplugged_camera(rig, demo):
    with v4l2d.monitor() as monitor:
        with demo.capture(reconnect=True) as stream:
            rig.unplug()
            state_becomes(stream, "waiting")
            until(lambda: [each.device_id for each in v4l2d.active_streams()] == [""])
            assert [user["id"] for user in ctl_json("who")] == [demo.id] and demo.id in ctl("who").stdout
            with v4l2d.monitor(present=True) as later:
                assert later.read(30).device == demo.id
        ended = next(event for event in monitor if event.kind == "stream-removed")
        assert (ended.device, ended.name) == (demo.id, demo.name)
