"""Clients that gdbus-codegen and qdbusxml2cpp generate from dbus/*.xml."""

from pathlib import Path
from xml.etree import ElementTree

import numpy
import pytest

from tests.support.commands import CHECKOUT, run
from tests.support.frames import assert_bars, decode

INTERFACES = sorted(CHECKOUT.glob("dbus/org.v4l2d.*.xml"))
CLIENTS = CHECKOUT / "tests/bindings"
QT_TYPE_NAME = "org.qtproject.QtDBus.QtTypeName"
KNOWN_TO_QT = {*"ybnqiuxtdsogvh", "as", "ay", "av", "ao", "ag"}
QT_TYPES = {
    "a{sv}": "QVariantMap",
    "aa{sv}": "QList<QVariantMap>",
    "a{sa{sv}}": "QMap<QString,QVariantMap>",
    "a{oa{sa{sv}}}": "QMap<QDBusObjectPath,QMap<QString,QVariantMap>>",
    "(uu)": "std::pair<uint,uint>",
    "(iiuu)": "std::tuple<int,int,uint,uint>",
}


def annotations(element):
    return {note.get("name"): note.get("value") for note in element.findall("annotation")}


def typed_parts(member):
    """Each with the name of the annotation that gives its Qt type."""
    if member.tag == "property":
        yield member, QT_TYPE_NAME
    for direction in ("In", "Out"):
        default = "in" if member.tag == "method" else "out"
        arguments = (arg for arg in member.findall("arg") if arg.get("direction", default) == direction.lower())
        yield from ((arg, f"{QT_TYPE_NAME}.{direction}{index}") for index, arg in enumerate(arguments))


@pytest.mark.parametrize("file", INTERFACES, ids=lambda file: file.name)
def test_every_member_has_the_annotations_that_generators_need(file):
    for member in ElementTree.parse(file).iterfind("interface/*"):
        name, qt_types = member.get("name"), {}
        for part, qt_annotation in typed_parts(member):
            signature = part.get("type")
            if "h" in signature:
                assert annotations(member).get("org.gtk.GDBus.C.UnixFD"), f"GLib would drop the descriptor of {name}"
            if signature in ("ay", "aay"):
                assert annotations(part).get("org.gtk.GDBus.C.ForceGVariant"), f"GLib would cut {name} at a NUL"
            if signature not in KNOWN_TO_QT:
                assert signature in QT_TYPES, f"give {signature} a Qt type, here and in docs/dbus.md"
                qt_types[qt_annotation] = QT_TYPES[signature]
        assert {k: v for k, v in annotations(member).items() if k.startswith(QT_TYPE_NAME)} == qt_types, name


def flags(package):
    return run("pkg-config", "--cflags", "--libs", package).stdout.split()


def assert_it_saved_bars():
    assert_bars(decode(Path("snapshot.png").read_bytes()))
    for frame in numpy.fromfile("frames.rgb", "u1").reshape(3, 240, 320, 3):
        assert_bars(frame)


def test_a_generated_glib_client_captures_and_takes_a_snapshot(demo):
    naming = ("--interface-prefix", "org.v4l2d.", "--c-namespace", "V4l2d")
    run("gdbus-codegen", *naming, "--generate-c-code", "v4l2d", *INTERFACES)
    run("gcc", "-Wall", "-Werror", "-I.", "-o", "client", CLIENTS / "glib_client.c", "v4l2d.c", *flags("gio-unix-2.0"))
    run("./client")
    assert_it_saved_bars()


def test_a_generated_qt_client_captures_and_takes_a_snapshot(demo):
    tools, helpers = (Path(run("qmake6", "-query", f"QT_HOST_{kind}").stdout.strip()) for kind in ("BINS", "LIBEXECS"))
    names = [file.name.split(".")[2] for file in INTERFACES]
    for name, file in zip(names, INTERFACES, strict=True):
        assert run(tools / "qdbusxml2cpp", "--proxy", name, file).stderr == ""
        run(helpers / "moc", f"{name}.h", "-o", f"{name}.moc")
    Path("generated.cpp").write_text("".join(f'#include "{name}.cpp"\n#include "{name}.moc"\n' for name in names))
    run("g++", "-std=c++17", "-fPIC", "-I.", "-o", "client", CLIENTS / "qt_client.cpp", *flags("Qt6DBus"))
    assert run("./client").stdout.split() == [str(n) for n in (*demo.crop.default[2:], len(demo.formats()))]
    assert_it_saved_bars()
