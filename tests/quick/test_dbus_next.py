"""The private parts of dbus-next that v4l2d/common/dbus/values.py relies on. If one fails, dbus-next has changed."""

import importlib.metadata
import inspect
import tomllib
from pathlib import Path

from v4l2d.common.dbus import values


def test_the_installed_version_is_the_only_one_allowed():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert f"dbus-next=={importlib.metadata.version('dbus-next')}" in project["dependencies"]


def test_each_override_replaces_a_method_with_as_many_parameters():
    for ours in (values._ValueWriter, values._ValueReader):
        overrides = dict(inspect.getmembers(ours, inspect.isfunction)).keys() & vars(ours).keys()
        assert len(overrides) == 2
        for name in overrides:
            own, theirs = (inspect.signature(getattr(each, name)).parameters for each in (ours, ours.__base__))
            assert len(own) == len(theirs), name


def test_the_marshaller_calls_the_overrides_and_has_the_attributes_in_use():
    writer, reader = values._ValueWriter("", []), values._ValueReader(None)
    assert (writer.writers["s"], writer.writers["v"]) == (writer.write_string, writer.write_variant)
    assert reader.readers["v"] == reader.read_variant
    assert isinstance(writer.buffer, bytearray) and {"buf", "offset", "endian"} <= vars(reader).keys()


def test_values_have_the_bytes_of_the_specification_in_both_byte_orders():
    assert values.pack("sv", ["a", 7]) == b"\1\0\0\0a\0\1u\0\0\0\0\7\0\0\0"
    assert values.unpack("sv", b"\0\0\0\1a\0\1u\0\0\0\0\0\0\0\7", ord("B")) == ["a", 7]


def test_an_address_is_parsed_into_transports_and_options():
    assert values.parse_address("unix:path=/a%20b;tcp:port=1") == [("unix", {"path": "/a b"}), ("tcp", {"port": "1"})]
