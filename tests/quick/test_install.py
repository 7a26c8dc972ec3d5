"""`v4l2d install` on other systems, and over earlier installations."""

import os
import re
import tomllib
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.releases.installation import RELEASES
from tests.support.commands import BIN, CHECKOUT, SYSTEM_PYTHON, run
from tests.support.system import System
from v4l2d.install import fingerprint

SERVICES = {"v4l2d.service", "v4l2d-bridge.service", "v4l2d-pipewire.service"}


@pytest.fixture
def system(tmp_path):
    if os.geteuid():
        pytest.skip("a private view of the system needs mounts, and so root")
    with closing(System(tmp_path)) as private:
        private.path("/run/user/0").mkdir(parents=True)
        private.path("/run/user/0/pipewire-0").touch()
        yield private


def restarted_by_install(system):
    before = system.pids()
    system.v4l2d("install")
    return {unit for unit, pid in system.pids().items() if pid != before.get(unit)}


def append(path, text):
    path.write_text(path.read_text() + text)


def files_under(root):
    return {str(path.relative_to(root)) for path in root.rglob("*") if not path.is_dir()}


def test_services_are_restarted_when_their_code_has_changed_and_only_then(system):
    assert restarted_by_install(system) == SERVICES - {"v4l2d-bridge.service"}
    system.run("systemctl", "start", "v4l2d-bridge.service")
    system.run("find", system.packages, "-type", "f", "-exec", "touch", "{}", "+")
    assert restarted_by_install(system) == set()
    for changed in ("v4l2d/daemon/service.py", "pyudev/core.py"):
        append(system.path(f"{system.packages}/{changed}"), "\n# The version stays the same.\n")
        assert restarted_by_install(system) == SERVICES
    assert restarted_by_install(system) == set()
    system.v4l2d("uninstall")
    assert system.pids() == {} and not list(system.path("/usr/lib/systemd").glob("*/v4l2d*"))


@pytest.mark.parametrize("others", [[], ["other"]])
def test_uninstall_removes_what_running_has_left_and_nobody_elses_cache(system, others):
    [plugin] = re.findall(r"^Linked (.*v4l2dsrc\.py)", system.v4l2d("install").stdout, re.MULTILINE)
    neighbours = [plugin.replace("v4l2dsrc", name) for name in others]
    system.run("touch", plugin, *neighbours)
    system.run(SYSTEM_PYTHON, "-m", "py_compile", plugin, *neighbours)
    system.path("/run/v4l2d-loopback").mkdir()
    system.v4l2d("uninstall")
    cache = system.path(plugin).parent / "__pycache__"
    assert [name.partition(".")[0] for name in files_under(cache)] == others and cache.exists() == bool(others)
    assert not system.path("/run/v4l2d-loopback").exists()


def test_an_install_that_failed_halfway_still_restarts_when_it_is_repeated(system):
    system.run("systemctl", "start", *SERVICES)  # As an earlier release left them.
    system.tool("busctl", "exit 1")
    assert system.v4l2d("install", check=False).returncode == 1
    system.tool("busctl")
    assert restarted_by_install(system) == SERVICES


def test_the_fingerprint_covers_every_dependency():
    required = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in required} <= set(fingerprint.PACKAGES)


@pytest.mark.parametrize("is_read_only", [False, True])
def test_the_dev_video_link_stays_off(system, is_read_only):
    if is_read_only:
        system.make_usr_read_only()
    system.v4l2d("install")
    assert system.path("/dev/video").readlink() == Path("/run/v4l2d/default")
    system.run(
        "sh", "-ec", re.search("To turn the link off: (.*)", (CHECKOUT / "systemd/v4l2d.tmpfiles").read_text())[1]
    )
    system.v4l2d("uninstall")
    system.v4l2d("install")
    system.run("systemd-tmpfiles", "--create", "--prefix=/dev/video", "--boot")
    assert not system.path("/dev/video").is_symlink()


def test_with_a_read_only_usr_the_files_go_where_their_readers_look(system):
    system.make_usr_read_only()
    system.tool("pkaction", "echo pkaction version 125")
    refused = system.v4l2d("install", check=False)
    assert "polkit before 126" in refused.stderr and refused.stdout == ""
    system.tool("pkaction", "echo pkaction version 126")
    written = re.findall("^Wrote (.*)", system.v4l2d("install").stdout, re.MULTILINE)
    directories = {Path(path).name: str(Path(path).parent) for path in written}
    for name, reader in {
        "v4l2d.service": ("systemd-analyze", "unit-paths"),
        "v4l2d-pipewire.service": ("systemd-analyze", "--global", "unit-paths"),
        "_v4l2dctl": ("zsh", "-fc", "print -l $fpath"),
        "v4l2dctl.fish": ("env", "HOME=/run", "fish", "-c", "echo $fish_complete_path"),
    }.items():
        assert directories[name] in system.run(*reader).stdout.split()
    assert "Camera service" in system.run("systemd-sysusers", "--cat-config").stdout
    assert ElementTree.parse(system.path("/etc/dbus-1/system.d/org.v4l2d.conf")).getroot().tag == "busconfig"
    assert restarted_by_install(system) == set()
    system.v4l2d("uninstall")
    assert not [path for path in written if system.path(path).exists()]


def test_the_selinux_module_is_loaded_before_the_daemon_starts_and_removed_again(system):
    system.v4l2d("install")
    system.v4l2d("uninstall")
    assert not [call for call in system.calls() if re.match("semodule .*--(install|remove)", call)]
    system.path("/run/calls").unlink()
    system.path("/sys/fs/selinux").mkdir()
    system.path("/sys/fs/selinux/enforce").touch()
    system.v4l2d("install")
    loading, labelling, *rest = system.calls()
    assert loading.startswith("semodule --priority 200 --install") and system.path(loading.split()[-1]).is_file()
    assert "/usr/lib/systemd/system/v4l2d.service" in labelling.split() and "systemctl start v4l2d.service" in rest
    system.tool("semodule", "echo '200 v4l2d             cil'")
    system.v4l2d("uninstall")
    assert "semodule --priority 200 --remove v4l2d" in system.calls()


@pytest.mark.parametrize(
    ("release", "directory"),
    [
        ("ID=debian", "vendor-completions"),
        ('ID=linuxmint\nID_LIKE="ubuntu"', "vendor-completions"),
        ("ID=fedora", "site-functions"),
        ("ID=arch", "site-functions"),
    ],
)
def test_zsh_completion_goes_where_the_distribution_looks(tmp_path, release, directory):
    (tmp_path / "etc").mkdir()
    for text in ("ID=debian", release):  # Earlier releases took every system for Debian.
        (tmp_path / "etc/os-release").write_text(text)
        run(BIN / "v4l2d", "install", "--destdir", tmp_path)
    assert files_under(tmp_path / "usr/share/zsh") == {f"{directory}/_v4l2dctl"}


def test_an_administrators_overrides_outlast_install_and_uninstall(tmp_path):
    run(BIN / "v4l2d", "install", "--destdir", tmp_path)
    (tmp_path / "etc/systemd/system").mkdir(parents=True)
    run("cp", tmp_path / "usr/lib/systemd/system/v4l2d.service", tmp_path / "etc/systemd/system")
    (tmp_path / "etc/systemd/system/v4l2d-bridge.service").symlink_to("/dev/null")
    for command in ("install", "uninstall"):
        run(BIN / "v4l2d", command, "--destdir", tmp_path)
    assert files_under(tmp_path) == {"etc/systemd/system/v4l2d.service", "etc/systemd/system/v4l2d-bridge.service"}


@pytest.mark.parametrize("release", RELEASES)
def test_uninstall_removes_what_an_earlier_release_installed(tmp_path, release):
    run("git", "-C", CHECKOUT, "archive", "--output", tmp_path / "source.tar", release)
    run("tar", "--extract", "--file", "source.tar", cwd=tmp_path)
    run(BIN / "python", "-m", "v4l2d", "install", "--destdir", "root", cwd=tmp_path)
    assert "usr/lib/systemd/system/v4l2d.service" in files_under(tmp_path / "root")
    run(BIN / "v4l2d", "uninstall", "--destdir", tmp_path / "root")
    assert files_under(tmp_path / "root") == set()
