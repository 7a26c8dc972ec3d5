from contextlib import ExitStack

import pytest

from tests.contract.driver import DriverContract
from v4l2d.demo.source import build_nodes
from v4l2d.demo.spec import DEMO_CAMERA
from v4l2d.kernel.handle import Handle


@pytest.fixture
def open_node():
    node = build_nodes(DEMO_CAMERA)[0]
    with ExitStack() as stack:
        yield lambda: stack.enter_context(Handle(node.open(), "demo"))


class TestSimulatedDriver(DriverContract):
    pass
