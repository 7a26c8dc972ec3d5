import pytest

from tests.contract.quirky_streams import QuirkyStreams

from .test_quirky_controls import Bench


@pytest.fixture
def bench(hardware, tmp_path):
    return Bench(hardware, tmp_path)


class TestOnUvcvideo(QuirkyStreams):
    pass
