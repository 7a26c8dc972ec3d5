import os
import re
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.rig.hardware import DEMO
from tests.support.bus import running
from tests.support.commands import CHECKOUT, ctl, run
from tests.support.manual import PAGES, blocks, pages_with
from tests.support.process import open_files
from tests.support.waiting import until


@pytest.fixture
def service(system_rig):
    system_rig.tell("act_as", 0)
    system_rig.plug(DEMO)


# The GStreamer page needs the installed package, so test_installed.py runs it.
@pytest.mark.parametrize("page", [p for p in pages_with("sh", "python") if p.stem != "gstreamer"], ids=lambda p: p.name)
def test_the_examples_work_as_typed(service, page):
    for kind, text in blocks(page, "sh", "python"):
        interpreter = ("bash", "-eo", "pipefail") if kind == "sh" else (sys.executable,)
        assert run(*interpreter, "-c", text, stdin=subprocess.DEVNULL).stdout


@pytest.mark.parametrize(
    "line", [line for page in PAGES for _, text in blocks(page, "sh endless") for line in text.splitlines()]
)
def test_the_endless_examples_run_until_ctrl_c(service, line):
    with running(*line.split(), env=os.environ | {"QT_QPA_PLATFORM": "offscreen"}, stderr=subprocess.PIPE) as command:
        sign_of_life = "memfd:v4l2d-frame" if "view" in line else "socket:"
        until(lambda: any(sign_of_life in path for path in open_files(command.pid)))
        command.send_signal(signal.SIGINT)
        assert b"Traceback" not in command.stderr.read() and command.wait() in (0, 130, -signal.SIGINT)


def test_every_block_is_of_a_known_kind():
    assert {kind for page in PAGES for kind, _ in blocks(page)} <= {
        "python",
        "python pytest",
        "sh",
        "sh endless",
        "sh recipe",
        "sh root",
        "sh setup",
        "mermaid",
    }


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [heading.lower().replace(" ", "-") for heading in headings], (page, anchor)


def test_the_generated_pages_are_up_to_date():
    for page, content in runpy.run_path(CHECKOUT / "tools/make_reference.py")["pages"]().items():
        assert page.read_text() == content, "run `make docs`"


@pytest.mark.parametrize("page", ["v4l2dctl.1", "v4l2d.8"])
def test_the_man_pages_render(page):
    result = run("man", "--warnings", "--local-file", CHECKOUT / "man" / page)
    assert "SEE ALSO" in result.stdout and result.stderr == ""


def test_the_man_pages_examples_work(service):
    examples = runpy.run_path(CHECKOUT / "tools/make_reference.py")["CLIENT_EXAMPLES"]
    for line, _ in examples:
        run("bash", "-eo", "pipefail", "-c", line.replace("1h", "0.3s").replace("sudo ", ""))
    assert list(Path().glob("door-*.mkv")) and list(Path().glob("timelapse/*.jpg"))


def test_help_with_a_command_gives_that_commands_help():
    assert ctl("help", "capture").stdout == ctl("capture", "--help").stdout != ctl("help").stdout
    assert 'Did you mean "capture"' in ctl("help", "captur", check=False).stderr


def test_the_demo_saves_a_picture(bus):
    assert "Demo Camera" in run(CHECKOUT / "tools/demo", "demo.png").stdout
    assert run("ffprobe", "-show_streams", "demo.png").stdout.count("width=1280")
