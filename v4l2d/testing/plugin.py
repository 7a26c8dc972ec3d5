"""The pytest plugin. It has no hooks, and loads the kit only for a test that asks for the fixture."""

from collections.abc import Iterator
from contextlib import ExitStack

import pytest

from v4l2d import testing


@pytest.fixture
def cameras() -> "Iterator[testing.Cameras]":
    """A private bus and v4l2d daemon with no camera. `cameras.plug()` adds a simulated one."""
    from v4l2d import errors

    with ExitStack() as stack:
        try:
            private = stack.enter_context(testing.Cameras())
        except errors.Error as error:  # The message says what to do, and a traceback would bury it.
            raise pytest.fail.Exception(str(error), pytrace=False) from None
        yield private
        print(private.log, end="")  # pytest shows it if the test has failed.
