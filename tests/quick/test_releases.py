"""The two promises: programs written against a release keep working, and what a release stored opens whole."""

import json
import shutil
from pathlib import Path

import pytest

import v4l2d
from tests.releases import surface
from tests.releases.installation import RELEASES, Installation
from tests.rig.hardware import DEMO, webcam
from tests.support.frames import assert_bars, decode

TODAY = Installation()
DATA = Path(__file__).parent / "data"
DOOR, TWIN = "usb_046d_0825_A1", "usb_046d_0825_A1_at_0000_00_14_0_2"
ABSENT_CAMERAS = {
    "twins": {DOOR: {"usb-0000:00:14.0-1": DOOR, "usb-0000:00:14.0-2": TWIN}},
    "devices": {
        DOOR: {"name": "HD Webcam", "alias": "door", "nodes": {"capture0": {"presets": {"dim": {"brightness": -9}}}}},
        TWIN: {"name": "HD Webcam", "sharing": "exclusive", "nodes": {"capture0": {"controls": {"contrast": 60}}}},
    },
}
since_54cdcc4 = pytest.mark.parametrize("release", RELEASES[1:], indirect=True)


@pytest.fixture(params=RELEASES)
def release(request):
    return Installation.from_git(request.param)


def test_what_a_release_stored_opens_whole(release, bus):
    with release.serving("state"):
        for words in (
            ["alias", "Bücherregal"],
            ["default", "Bücherregal"],
            ["controls", "brightness=-5", "horizontal_flip=on", "power_line_frequency=60 Hz", "note=left"],
            ["input", "TV"],
            ["standard", "NTSC"],
            ["crop", "300x200+10+20"],
        ):
            release.run("v4l2dctl", *words)
        before = [release.ctl_json(command) for command in ("info", "controls")]
        release.run("v4l2dctl", "block")
    stored = Path("state/state.json").read_text()
    with TODAY.serving("state"):
        assert v4l2d.is_blocked() and v4l2d.device("bücherregal").crop.current == (10, 20, 300, 200)
        own = [control for control in TODAY.ctl_json("controls") if "software" not in control["flags"]]
        assert surface.holds([TODAY.ctl_json("info"), own], before)
    assert '"default": "v4l2d_demo_0001"' in stored and not list(Path("state").glob("*damaged*"))


@since_54cdcc4
def test_the_presets_shares_names_and_twins_of_a_release_open_whole_and_its_export_imports(release, bus):
    def remembered(client):
        return [json.loads(v4l2d.export_settings()), client.ctl_json("list", "--all"), client.ctl_json("preset")]

    with release.serving("state"):
        release.run("v4l2dctl", "import", "-", input=json.dumps(ABSENT_CAMERAS))
        for command in (
            *("alias Bücherregal", "default Bücherregal", "input TV", "standard NTSC", "crop 300x200+10+20"),
            *("controls brightness=-5 horizontal_flip=on note=left", "preset save 夜 --only brightness,note"),
        ):
            release.run("v4l2dctl", *command.split())
        for mode in ("on", "off"):  # The share keeps its number and its name while it is off.
            v4l2d.device().set_sharing(mode)
        release.run("v4l2dctl", "export", "-o", "exported.json")
        before = remembered(release)
    for written, sample in (("state/state.json", "state-54cdcc4.json"), ("exported.json", "export-54cdcc4.json")):
        assert surface.holds(json.loads(Path(written).read_text()), json.loads((DATA / sample).read_text()))

    for _ in range(2):  # The second start reads the file as today's daemon has saved it.
        with TODAY.serving("state"):
            assert surface.holds(remembered(TODAY), before)
            v4l2d.device().set_controls(brightness=1)
            v4l2d.device().set_controls(brightness=-5)
    with TODAY.serving("empty"):
        TODAY.run("v4l2dctl", "import", "exported.json")
        assert surface.holds(remembered(TODAY), before)
    assert not list(Path("state").glob("*damaged*"))


def test_a_release_opens_todays_settings_and_a_return_from_it_lifts_no_denial(release, bus):
    with TODAY.serving("state"):
        v4l2d.import_settings(json.dumps({"default_sharing": "on", "devices": {DOOR: {"sharing": "in-place"}}}))
        v4l2d.device().set_controls(brightness=-5, digital_zoom=200)
        v4l2d.device().set_blocked(True)
        v4l2d.import_settings(json.dumps({"devices": {TWIN: {"loopback": True}}}))
        v4l2d.set_rule("zoom", DOOR, "deny")
        (screen := v4l2d.add_virtual("Screen")).set_alias("slides")
    with TODAY.serving("state"):
        assert json.loads(v4l2d.export_settings())["devices"][DOOR] == {"sharing": "in-place"}
    with release.serving("state"):
        assert v4l2d.device().get_controls("brightness") == {"brightness": -5}
        if release.includes("54cdcc4"):
            assert json.loads(v4l2d.export_settings())["devices"][DOOR] == {"sharing": "exclusive"}
        release.run("v4l2dctl", "alias", "desk")
    with TODAY.serving("state"):
        assert v4l2d.device("desk").blocked and v4l2d.list_rules() == [v4l2d.Rule("zoom", DOOR, "deny")]
        assert v4l2d.device().get_controls("digital_zoom") == {"digital_zoom": 200}
        assert (v4l2d.device("slides").virtual, v4l2d.device("slides").sharing) == (screen.virtual, "on")
    assert not list(Path("state").glob("*damaged*"))


def test_a_released_command_takes_a_virtual_camera_for_any_other(release, bus):
    with TODAY.serving("state"):
        v4l2d.add_virtual("Screen", 64, 48)
        for words in (["list"], ["info", "Screen"], ["crop", "Screen"], ["capture", "Screen", "-n", 2, "-o", "a.raw"]):
            release.run("v4l2dctl", *words)
    assert Path("a.raw").stat().st_size == 2 * 64 * 48 * 2


@pytest.mark.parametrize("sample", ["state-54cdcc4.json", "export-54cdcc4.json"])
def test_the_samples_of_a_release_take_effect_on_the_cameras(rig, sample):
    if sample.startswith("state"):
        Path("state").mkdir(exist_ok=True)
        shutil.copy(DATA / sample, "state/state.json")
    else:
        v4l2d.import_settings((DATA / sample).read_text())
    rig.restart(a=DEMO, b=webcam(2))
    demo, twin = v4l2d.device(), v4l2d.device(TWIN)
    assert (demo.alias, demo.sharing, demo.crop.current) == ("Bücherregal", "off", (10, 20, 300, 200))
    assert (twin.sharing, twin.get_controls("contrast")) == ("exclusive", {"contrast": 60})
    assert [(each.name, each.alias) for each in v4l2d.known_devices() if not each.present] == [("HD Webcam", "door")]
    demo.set_controls(brightness=1, note="right")
    demo.apply_preset("夜")
    assert demo.get_controls("brightness", "note") == {"brightness": -5, "note": "left"}
    door = rig.plug(webcam(1), place="c")
    door.apply_preset("dim")
    assert (door.id, door.get_controls("brightness")) == (DOOR, {"brightness": -9})


def test_a_stored_share_gets_its_old_number_again(rig, sandbox):
    Path("state").mkdir(exist_ok=True)
    shutil.copy(DATA / "state-54cdcc4.json", "state/state.json")
    rig.restart(a=DEMO)
    sandbox.share(v4l2d.device())
    assert "video61" in sandbox.entries() and v4l2d.device().shared_name == "Demo Camera (shared)"


@pytest.mark.parametrize(
    ("release", "program"),
    [(release, f"program_{first}.py") for place, first in enumerate(RELEASES) for release in RELEASES[place:]],
    indirect=["release"],
)
def test_a_program_gets_the_same_from_either_client_and_either_daemon(release, program, bus):
    with release.serving("old"):
        expected = release.python(program)
    for client in (release, TODAY):
        with TODAY.serving(f"new-{client is TODAY}"):
            seen = client.python(program)
        assert [key for key in expected if not surface.holds(seen[key], expected[key])] == [], seen


def test_the_released_command_records_from_todays_daemon(release, bus):
    with TODAY.serving("state"):
        release.run("v4l2dctl", "capture", "-n", 3, "-s", "320x240", "-o", "clip.mkv")
        release.run("v4l2dctl", "snapshot", "-o", "picture.png")
        raw = release.run("v4l2dctl", "capture", "-n", 2, "--transport", "pipe", "-s", "320x240", text=False).stdout
    assert_bars(decode(Path("clip.mkv").read_bytes()))
    assert_bars(decode(Path("picture.png").read_bytes()))
    assert len(raw) == 2 * 320 * 240 * 2


def test_no_dbus_member_is_lost_or_changed(release, bus):
    with release.serving("old"):
        released = surface.dbus_members()
    with TODAY.serving("new"):
        assert len(released) > 100 and released - surface.dbus_members() == set()


def test_no_command_or_flag_is_lost(release, bus):
    released = surface.flags(release)
    assert "v4l2dctl capture --reconnect" in released and released - surface.flags(TODAY) == set()


def assert_same_json(release, keys_from, known_line):
    with release.serving("old"):
        released = keys_from(release)
    assert known_line in released
    for client in (release, TODAY):
        with TODAY.serving(f"new-{client is TODAY}"):
            assert released - keys_from(client) == set()


def test_no_json_key_is_lost_or_changes_its_type(release, bus):
    def keys_from(client):
        with v4l2d.capture():
            return surface.json_keys(client, surface.JSON_COMMANDS)

    assert_same_json(release, keys_from, "who[].format.fps is float")


@since_54cdcc4
def test_no_json_key_of_the_settings_and_recording_commands_is_lost(release, bus):
    Path("absent.json").write_text(json.dumps(ABSENT_CAMERAS))
    assert_same_json(
        release,
        lambda client: surface.json_keys(client, surface.SETTINGS_COMMANDS),
        "replace door default.previous_id is str",
    )


@since_54cdcc4
def test_move_turns_the_motors_as_far_from_either_client_and_either_daemon(release, bus):
    seen = []
    for daemon, client in ((release, release), (TODAY, release), (TODAY, TODAY)):
        with daemon.serving(f"state-{len(seen)}", "relative-moves"):
            client.run("v4l2dctl", "move", "left", "down", "--speed", 0.5, "--seconds", 0.1)
            seen.append(v4l2d.device().get_controls("pan_relative", "tilt_relative"))
    assert seen == [seen[0]] * 3 and all(step < 0 for step in seen[0].values())


@since_54cdcc4
def test_share_and_unshare_print_the_same_path_and_name(release, sandbox):
    seen = []
    for daemon, clients in ((release, [release]), (TODAY, [release, TODAY])):
        with daemon.serving(f"state-{daemon is TODAY}"):
            daemon.start_bridge(sandbox)
            seen += [[client.ctl_json(command) for command in ("share", "unshare")] for client in clients]
            sandbox.bridge.terminate()
            sandbox.bridge.wait()
    assert seen[0][0]["shared_path"] and all(surface.holds(each, seen[0]) for each in seen), seen


def test_no_python_name_or_parameter_is_lost(release, bus):
    with TODAY.serving("state"):
        released, today = (set(each.python("python_names.py")) for each in (release, TODAY))
    assert "Stream.read(latest=False)" in released and released - today == set()
    assert ("VideoCapture.isOpened" in released) == release.includes("54cdcc4")
