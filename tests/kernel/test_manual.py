from pathlib import Path

import pytest

from tests.support.commands import run
from tests.support.manual import blocks, pages_with, recipes


@pytest.mark.parametrize("page", pages_with("sh root"), ids=lambda page: page.name)
def test_the_examples_for_root_work_as_typed(hardware, page):
    hardware.plug().snapshot(width=320)
    for _, text in blocks(page, "sh root"):
        assert run("bash", "-eo", "pipefail", "-c", text).stdout


def test_the_timelapse_timer_saves_pictures(hardware):
    hardware.plug()
    run("bash", "-e", "-c", recipes()["A timelapse timer"])
    try:
        assert "timelapse.service" in run("systemctl", "list-timers").stdout
        run("systemctl", "start", "--wait", "timelapse.service")
    finally:
        run("systemctl", "stop", "timelapse.timer")
    assert next(Path("/var/lib/timelapse").glob("20*/??????.jpg")).read_bytes().startswith(b"\xff\xd8")
