from contextlib import ExitStack

import pytest

from tests.contract.capture import CaptureContract
from tests.contract.driver import DriverContract
from v4l2d.kernel.handle import Handle, KernelFile


@pytest.fixture
def open_node(vivid):
    with ExitStack() as stack:
        yield lambda: stack.enter_context(Handle(KernelFile(vivid.capture_node.path), "vivid"))


class TestVivid(DriverContract, CaptureContract):
    pass
