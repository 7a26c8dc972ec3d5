"""What a distribution's reviewer checks in the built packages. tests/kernel/test_package.py installs them."""

import os
import re
import runpy
import sys

import pytest

from tests.support.commands import CHECKOUT, run
from v4l2d.install import layout

# Not GTK: on Debian 13 the distribution's own FFmpeg leads to it.
DESKTOP = re.compile(r"v4l2d-viewer|xserver-.*|xwayland|libqt\d.*|.*pyside.*|pipewire|xdg-desktop-portal")
bundling = runpy.run_path(CHECKOUT / "tools/bundling.py")
pytestmark = pytest.mark.timeout(900)


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    output = tmp_path_factory.mktemp("dist")
    return run(sys.executable, CHECKOUT / "tools/make-deb", "--output", output, timeout=600).stdout.split()


@pytest.fixture(scope="module")
def root(packages, tmp_path_factory):
    directory = tmp_path_factory.mktemp("root")
    for package in packages:
        run("dpkg-deb", "--extract", package, directory)
    return directory


def test_lintian_has_no_error_or_warning(packages):
    run("lintian", "--fail-on", "error,warning", *packages, timeout=600)


def test_a_headless_install_pulls_in_no_desktop(packages, tmp_path):
    (nothing_installed := tmp_path / "status").touch()
    options = ("--simulate", "--install-recommends", "-o", f"Dir::State::status={nothing_installed}")
    plan = run("apt-get", *options, "install", packages[0]).stdout
    installed = re.findall(r"^Inst (\S+)", plan, re.MULTILINE)
    assert {"v4l2d", "polkitd"} <= set(installed) and not list(filter(DESKTOP.fullmatch, installed))


def test_the_packages_have_every_file_of_the_installer(root):
    for path in (*layout.sources(layout.FileLayout.DEBIAN), *layout.unit_links(layout.FileLayout.DEBIAN)):
        assert (root / path).exists() or (root / f"{path}.gz").exists(), path


def test_no_link_of_the_installed_manual_is_dead(root):
    pages = (root / "usr/share/doc/v4l2d").rglob("*.md")
    targets = [page.parent / file for page in pages for file in re.findall(r"\]\(([^)#]+)", page.read_text())]
    assert len(targets) > 50 and [target for target in targets if not target.exists()] == []


def test_the_bundled_codecs_are_declared_as_gpl(root):
    text = (root / "usr/share/doc/v4l2d/copyright").read_text()
    declared = re.findall(r"^Files: .*/lib(x26\d)-\*\n(?:.+\n)*?License: GPL-2\+$", text, re.MULTILINE)
    assert declared == sorted(path.name[3:7] for path in root.rglob("libx26*"))


def test_a_bundled_file_without_a_licence_ends_the_build(tmp_path):
    (libraries := tmp_path / bundling["SITE_PACKAGES"] / "av.libs").mkdir(parents=True)
    (libraries / "libnew-1234.so.1").touch()
    with pytest.raises(SystemExit, match="libnew"):
        bundling["copyright_file"](tmp_path, bundling["LIBRARIES"])


@pytest.mark.parametrize(("candidate", "serves"), [("10.0.0-1+b1", False), ("14.2.0-1", True), ("(none)", False)])
def test_the_distributions_library_is_used_if_it_is_new_enough(candidate, serves, tmp_path, monkeypatch):
    (tmp_path / "apt-cache").write_text(f"#!/bin/sh\necho '  Candidate: {candidate}'\n")
    (tmp_path / "apt-cache").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    assert next(each for each in bundling["LIBRARIES"] if each.name == "av").is_offered() == serves
