import pytest

import v4l2d
from tests.support import orders
from tests.support.frames import take
from tests.support.waiting import until

from .machine import SMALL

CORE = {("preview", "call", "snapshot", "call", "preview"), ("call", "snapshot", "preview", "call", "preview")}


@pytest.mark.parametrize(
    "order", [pytest.param(each, marks=[pytest.mark.core] * (each in CORE)) for each in orders.ORDERS], ids="-".join
)
def test_each_client_gets_its_own_size_and_rate(hardware, order):
    orders.play(hardware.plug(), order)


def test_a_read_that_is_always_short_ends_with_the_cause(hardware):
    """videobuf2 takes `data_offset` off twice in read(), so multi-planar vivid never gives a whole frame."""
    [device] = hardware.load_vivid("multiplanar=2")
    stream = device.capture(io="read", format="YUYV", **SMALL)
    with stream, pytest.raises(v4l2d.Failed, match=r"were short or corrupt.*io=read"):
        stream.read(60)
    pipe, _ = device.open_pipe(io="read", format="YUYV", **SMALL)
    with pipe:
        assert pipe.read() == b""


def test_stalled_dmabuf_clients_starve_nobody(hardware):
    device = hardware.plug()
    with device.capture(transport="dmabuf", **SMALL) as healthy:
        stalled = []
        for _ in range(4):
            stalled.append(device.capture(transport="dmabuf", queue=8))
            take(healthy, 12)
        assert until(lambda: (sequences := take(healthy, 20))[-1] - sequences[0] == 19)
        for stream in stalled:
            stream.close()
