"""Private buses, and a look at the bus below the client library."""

import os
import select
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

from v4l2d.client.connection import connect
from v4l2d.common import names
from v4l2d.common.dbus.messages import CALL, Message
from v4l2d.testing.bus import start_bus, write_configuration
from v4l2d.testing.workspace import Workspace

from .waiting import until

CHOSEN_BUS = os.environ.get("TEST_BUS")
_UNPACKED_BROKER = Path(__file__).parents[2] / "build/dbus-broker/usr/bin"  # The launcher looks only in /usr/bin.
_LAUNCH_BROKER = """
exec 3<&0 </dev/null
mount -n -t tmpfs run /run
command -v dbus-broker-launch >/dev/null || mount -n -t overlay overlay -o "lowerdir=$3:/usr/bin" /usr/bin
mkdir -p /run/systemd/journal
ln -s "$1/socket" /run/systemd/journal/socket
LISTEN_PID=$$ LISTEN_FDS=1 exec /usr/bin/dbus-broker-launch --scope user --config-file "$2"
"""


@contextmanager
def running(*command, **options):
    """A process that ends with the block."""
    with subprocess.Popen([str(word) for word in command], **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def private_bus(program=None):
    """Yields the process and the address of a bus that can start no service. TEST_BUS chooses the default program."""
    with Workspace() as workspace:
        if (program or CHOSEN_BUS or "dbus-daemon") == "dbus-daemon":
            yield start_bus(workspace, admits_all_users=True)
            return
        with _dbus_broker(write_configuration(workspace.directory, admits_all_users=True)) as (process, address):
            yield process, address
            process.terminate()
            process.wait()


@contextmanager
def _dbus_broker(config):
    """The launcher takes its socket as from systemd, and needs a journal. Its broker ends when it does."""
    assert shutil.which("dbus-broker-launch") or _UNPACKED_BROKER.exists(), "run `tools/need-packages test`"
    with (
        tempfile.TemporaryDirectory() as directory,
        socket.socket(socket.AF_UNIX) as listener,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as journal,
    ):
        Path(directory).chmod(0o755)
        listener.bind(f"{directory}/bus")
        Path(directory, "bus").chmod(0o666)
        listener.listen(socket.SOMAXCONN)
        journal.bind(f"{directory}/socket")
        printer = threading.Thread(target=_print_journal, args=(journal,))
        printer.start()
        address = f"unix:path={directory}/bus"
        unshare = ("unshare", "--mount", *(["--map-current-user", "--keep-caps"] if os.geteuid() else []))
        command = (*unshare, "sh", "-ec", _LAUNCH_BROKER, "sh", directory, config, _UNPACKED_BROKER)
        environment = os.environ | {"DBUS_SESSION_BUS_ADDRESS": address}
        try:
            with running(*command, stdin=listener, stderr=subprocess.PIPE, text=True, env=environment) as process:
                listener.close()  # So that clients are refused, and not left waiting, once the broker is gone.
                yield process, address
                print(process.stderr.read())  # This waits for the broker too, which logs as it ends.
        finally:
            journal.shutdown(socket.SHUT_RD)
            printer.join()


def _print_journal(journal):
    while entry := journal.recv(1 << 16):
        print("dbus-broker:", entry.rpartition(b"MESSAGE")[2][:300])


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
