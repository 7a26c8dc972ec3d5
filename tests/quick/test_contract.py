from contextlib import ExitStack

import pytest

from tests.contract.driver import DriverContract
from v4l2d.kernel.handle import Handle
from v4l2d.simulator.source import build_nodes
from v4l2d.simulator.spec import DEMO_CAMERA


@pytest.fixture
def open_node():
    node = build_nodes(DEMO_CAMERA)[0]
    with ExitStack() as stack:
        yield lambda: stack.enter_context(Handle(node.open(), "demo"))


class TestSimulatedDriver(DriverContract):
    pass
