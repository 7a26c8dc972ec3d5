"""The daemon going away and coming back, and a look at what its clients do in the meantime."""

import select
from contextlib import contextmanager

from tests.support.bus import exchange, has_owner
from tests.support.waiting import until
from v4l2d.client.connection import connect
from v4l2d.common import names
from v4l2d.common.dbus.messages import CALL, Message

NO_AUTO_START = 2


def stop(rig, how="kill"):
    """`how` is `kill`, or `terminate` for an orderly stop."""
    getattr(rig.process, how)()
    rig.process.wait()
    rig.kill()
    until(lambda: not has_owner(names.SERVICE))


@contextmanager
def overheard_calls():
    """Yields a function that returns every method call on the test's private bus so far."""
    with connect() as spy:
        monitor = Message(CALL, names.BUS, names.BUS_PATH, f"{names.BUS}.Monitoring", "BecomeMonitor")
        exchange(spy, monitor.holding("asu", (["type='method_call'"], 0))).results()
        calls = []

        def so_far():
            while select.select([spy.link.socket], [], [], 0)[0]:
                spy.link.fill()
                calls.extend(message for message in spy.link.messages() if message.kind == CALL)
            return calls

        yield so_far
