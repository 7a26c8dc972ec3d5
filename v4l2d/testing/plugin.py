"""The pytest plugin. It has no hooks, and loads the kit only for a test that asks for the fixture."""

from collections.abc import Iterator

import pytest

from v4l2d import testing


@pytest.fixture
def cameras() -> "Iterator[testing.Cameras]":
    """A private bus and v4l2d daemon with no camera. `cameras.plug()` adds a simulated one."""
    with testing.Cameras() as private:
        yield private
        print(private.log, end="")  # pytest shows it if the test has failed.
