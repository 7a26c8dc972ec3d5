"""Private buses, and a look at the bus below the client library."""

import os
import select
import subprocess
import sys
import tempfile
from contextlib import contextmanager

from v4l2d.client.connection import connect
from v4l2d.common import names
from v4l2d.common.dbus.messages import CALL, Message

from .waiting import until


@contextmanager
def running(*command, **options):
    """A process that ends with the block."""
    with subprocess.Popen([str(word) for word in command], **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def private_bus():
    """Yields the process and the address of a bus that can start no service."""
    with tempfile.NamedTemporaryFile("w") as config:
        config.write(
            '<busconfig><listen>unix:tmpdir=/tmp</listen><policy context="default"><allow user="*"/><allow own="*"/>'
            '<allow send_destination="*"/><allow receive_sender="*"/></policy>'
            '<limit name="max_replies_per_connection">50000</limit></busconfig>'
        )
        config.flush()
        command = ("dbus-daemon", f"--config-file={config.name}", "--print-address")
        with running(*command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
            yield process, process.stdout.readline().strip()
            process.terminate()
            process.wait()


def has_owner(name, bus=""):
    with connect(bus) as connection:
        return connection.ask_bus("NameHasOwner", "s", name)[0]


def exchange(connection, message):
    connection.link.socket.sendall(connection.link.encode(message))
    while not (reply := connection.receive(message.serial)):
        pass
    return reply


class Mock:
    """A service that python-dbusmock plays on the system bus."""

    def __init__(self, name, path):
        self.name, self.path = name, path

    def __call__(self, member, signature="", *values, interface="org.freedesktop.DBus.Mock", path=None):
        with connect("system") as connection:
            call = Message(CALL, self.name, path or self.path, interface, member).holding(signature, values)
            return exchange(connection, call).results()

    @contextmanager
    def playing(self, template):
        with running(sys.executable, "-m", "dbusmock", "--system", "--template", template, "-l", os.devnull):
            until(lambda: has_owner(self.name, "system"))
            yield self


class Logind(Mock):
    def __init__(self):
        super().__init__("org.freedesktop.login1", "/org/freedesktop/login1")

    def log_in(self, uid):
        return self("AddSession", "ssusb", f"s{uid}", "seat0", uid, f"user{uid}", True)[0]

    def set_active(self, session, active):
        self("Set", "ssv", "org.freedesktop.login1.Session", "Active", active, interface=names.PROPERTIES, path=session)

    def announce_sleep(self, sleeping):
        self("EmitSignal", "sssav", "org.freedesktop.login1.Manager", "PrepareForSleep", "b", [sleeping])

    def locks(self):
        return [lock[:2] + lock[3:4] for lock in self("ListInhibitors", interface="org.freedesktop.login1.Manager")[0]]


class Recorder:
    """Hears every signal that the daemon broadcasts, and those for its own connection."""

    def __init__(self):
        self.connection = connect()
        self.connection.ask_bus("AddMatch", "s", f"type='signal',sender='{names.SERVICE}'")

    def heard(self, member, path=None):
        """The values of each such signal so far."""
        if has_owner(names.SERVICE):
            self.connection.call(names.ROOT, names.PEER, "Ping")
        while select.select([self.connection.link.socket], [], [], 0)[0]:
            self.connection.receive()
        return [s.values() for s in self.connection.signals if s.member == member and path in (None, s.path)]

    def changes(self, path, name):
        return [values[name] for _, values, _ in self.heard("PropertiesChanged", path) if name in values]

    def clear(self):
        self.heard("")
        self.connection.signals.clear()
