import pytest

from tests.support.commands import run
from tests.support.manual import blocks, pages_with


@pytest.mark.parametrize("page", pages_with("sh root"), ids=lambda page: page.name)
def test_the_examples_for_root_work_as_typed(hardware, page):
    hardware.plug().snapshot(width=320)
    for _, text in blocks(page, "sh root"):
        assert run("bash", "-eo", "pipefail", "-c", text).stdout
