"""What programs can depend on, as sets of lines. A later version must have every line of an earlier one."""

import re
from xml.etree import ElementTree

import v4l2d
from v4l2d.client.connection import connect
from v4l2d.common import names

JSON_COMMANDS = (
    *("list", "info", "formats", "controls", "controls brightness", "crop", "input", "input --audio", "standard"),
    *("timings", "tune", "alias", "default", "forget default", "who", "doctor", "snapshot", "capture -n 1 -o x"),
    *("gstreamer-path", "block", "unblock"),
)
# What 54cdcc4 added. Each command relies on those before it.
SETTINGS_COMMANDS = (
    *("alias desk", "controls brightness+=1", "preset save day", "preset save dim --only brightness", "preset"),
    *("preset apply day", "preset delete dim", "settings", "settings desk", "export", "export -o all.json"),
    *("import all.json", "controls --forget brightness", "forget desk", "import absent.json", "list --all"),
    *("replace door default", "wait default", "snapshot --interval 0.1 -n 1 -o %S.jpg"),
    "capture --copy --wait --segment 1 -n 2 -s 320x240 -o clip.mkv",
)


def dbus_members():
    found = set()
    with v4l2d.capture(), connect() as connection:
        for path in connection.objects():
            tree = ElementTree.fromstring(connection.call(path, names.INTROSPECTABLE, "Introspect")[0])
            for interface in tree.iter("interface"):
                for member in interface:
                    arguments = [(arg.get("direction"), arg.get("type")) for arg in member.iter("arg")]
                    access = [note.get("value") for note in member if note.get("name") == "org.v4l2d.Access"]
                    if member.tag != "annotation":
                        name = f"{path} {interface.get('name')}.{member.get('name')}"
                        found.add(f"{name} {member.tag} {member.get('type')} {arguments} {access}")
    return found


def flags(installation):
    def of(*command):
        text = installation.run(*command, "--help").stdout
        return {f"{' '.join(command)} {flag}" for flag in re.findall(r"(?<=[ \[])--?[a-z][\w-]*", text)}

    listed = re.search(r"commands:\n(.*?)\n\n", installation.run("v4l2dctl", "--help").stdout, re.DOTALL)[1]
    commands = [("v4l2dctl", line.split()[0]) for line in listed.splitlines()]
    return set().union(*(of(*each) for each in (*commands, ["v4l2d"], ["v4l2d", "install"], ["v4l2d", "uninstall"])))


def json_keys(installation, commands):
    return {line for words in commands for line in _shape(words, installation.ctl_json(*words.split()))}


def _shape(path, value):
    yield f"{path} is {type(value).__name__}"
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _shape(f"{path}.{key}", item)
    elif isinstance(value, list):
        for item in value:
            yield from _shape(f"{path}[]", item)


def holds(newer, older):
    """Whether a JSON value has all that an older one had. Objects may have gained keys."""
    if isinstance(older, dict):
        return isinstance(newer, dict) and all(key in newer and holds(newer[key], item) for key, item in older.items())
    if isinstance(older, list):
        return isinstance(newer, list) and len(newer) == len(older) and all(map(holds, newer, older))
    return newer == older
