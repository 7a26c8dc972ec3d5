"""The daemon: its parts wired together, from start to exit."""

import asyncio
import gc
import logging
import os
import signal
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from v4l2d import __version__, errors
from v4l2d.common import names
from v4l2d.common.dbus.messages import RemoteError
from v4l2d.common.process import notify_systemd, prepare_for_streams

from .bus.access import Access, Callers, SessionAccess, SystemAccess
from .bus.bridge import BridgeProxy
from .bus.connection import ServiceConnection
from .bus.dispatch import Dispatcher
from .bus.interfaces.virtual import VirtualCameraCalls
from .bus.logind import Logind
from .bus.publisher import Publisher
from .bus.tree import Tree
from .devices.libcamera import LibcameraDevices
from .devices.links import Links
from .devices.registry import Registry
from .devices.virtual import VirtualCameras
from .settings.store import Store
from .sources.libcamera.helper import HelperSettings
from .sources.v4l2.records import Hotplug
from .streams.manager import StreamManager
from .streams.policy import Policy
from .systemd import feed_watchdog, start_logging
from .tasks import spawn, vital_task_failed

log = logging.getLogger(__name__)

_TIME_TO_END_STREAMS, _TIME_TO_FLUSH = 1.0, 0.3
_STATUS_DELAY = 1.0
_TIME_TO_STOP_MOTORS = 4.0  # The unit allows 5 s for the whole exit.


def run(
    bus: str,
    state_directory: Path,
    runtime_directory: Path,
    hotplugs: Sequence[Hotplug],
    libcamera: HelperSettings | None = None,
) -> NoReturn:
    start_logging()
    prepare_for_streams()
    serving = _serve(bus, state_directory, runtime_directory, hotplugs, libcamera)
    status = asyncio.new_event_loop().run_until_complete(serving)
    os._exit(status)  # An orderly exit would free buffers that a hung camera's thread still uses.


async def _serve(
    bus: str,
    state_directory: Path,
    runtime_directory: Path,
    hotplugs: Sequence[Hotplug],
    libcamera: HelperSettings | None,
) -> int:
    loop = asyncio.get_running_loop()
    exits: asyncio.Queue[int] = asyncio.Queue()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, exits.put_nowait, 0)
    vital_task_failed.connect(lambda: exits.put_nowait(1))
    connection = await _connect(bus)
    connection.lost.connect(lambda: log.error("The %s bus has gone away", bus))
    connection.lost.connect(lambda: exits.put_nowait(1))

    store = Store(state_directory)
    registry = Registry(store)
    if libcamera:
        registry.claimant = LibcameraDevices(registry, store, libcamera)
    manager = StreamManager(Policy(store.was_blocked, store.state.rules), store.save_blocked)
    store.saved.connect(lambda: manager.set_rules(store.state.rules))
    manager.use_changed.connect(registry.note_use)
    registry.changed.connect(
        lambda devices: manager.update_sources(s for each in devices if each.present for s in each.sources.values())
    )
    links = Links(runtime_directory, registry, store)
    tree, access = Tree(connection), _access_rules(bus, connection, manager)
    bridge, callers = BridgeProxy(connection, registry, store), Callers(connection)
    virtual_cameras = VirtualCameras(registry, store)
    virtual_calls = VirtualCameraCalls(virtual_cameras, connection, access, bridge, manager.quota)
    Publisher(tree, manager, registry, store, access, bridge, callers, virtual_calls)
    Dispatcher(connection, tree, access, callers)

    loop.add_signal_handler(signal.SIGUSR1, lambda: spawn(_block(manager)))

    async def start() -> None:
        await registry.start(hotplugs)
        await virtual_cameras.restore()
        links.update()
        await _own_name(connection, bus)
        log.info("v4l2d %s is ready on the %s bus", __version__, bus)
        _report_status(registry, manager)
        notify_systemd("READY=1")
        gc.freeze()  # All of this lives for good, so collections need not walk it.
        spawn(bridge.start())
        spawn(feed_watchdog(connection))

    # The name is taken last, so that the first caller finds every device.
    starting, exiting = asyncio.create_task(start()), asyncio.create_task(exits.get())
    try:
        await asyncio.wait([starting, exiting], return_when=asyncio.FIRST_COMPLETED)
        if not exiting.done():
            starting.result()
        status = await exiting
        starting.cancel()  # An unfinished start must neither take the name nor fail on a bus that has gone.
        notify_systemd("STOPPING=1")
        await asyncio.gather(registry.halt_motors(_TIME_TO_STOP_MOTORS), manager.shut_down(_TIME_TO_END_STREAMS))
        with suppress(TimeoutError):
            await asyncio.wait_for(connection.flush(), _TIME_TO_FLUSH)
    finally:
        exiting.cancel()
        links.clear()
    return status


async def _connect(bus: str) -> ServiceConnection:
    """Refuses early if a daemon runs, before this one has touched its cameras or its links."""
    try:
        connection = ServiceConnection(bus)
        [is_taken] = await connection.ask_bus("NameHasOwner", "s", names.SERVICE)
    except (OSError, RemoteError) as error:
        way_out = "Start it under `dbus-run-session`" if bus == "session" else "Start D-Bus, or try `v4l2d --session`"
        cause = getattr(error, "strerror", None) or error
        raise errors.Failed(f"Cannot reach the {bus} bus: {cause}. {way_out}.") from None
    if is_taken:
        raise _already_running(bus)
    return connection


async def _block(manager: StreamManager) -> None:
    """SIGUSR1 sets the kill switch, for when a flooded bus cannot carry the call."""
    log.warning("SIGUSR1 has blocked the cameras", extra={"V4L2D_EVENT": "blocked"})
    try:
        await manager.set_blocked(True)
    except errors.Error as error:
        log.error("%s", error)


async def _own_name(connection: ServiceConnection, bus: str) -> None:
    try:
        [outcome] = await connection.ask_bus("RequestName", "su", names.SERVICE, names.DO_NOT_QUEUE)
    except RemoteError:
        raise errors.NotAuthorized(
            f"The {bus} bus does not let this user serve {names.SERVICE}. "
            "Run `sudo v4l2d install` for the system service, or try `v4l2d --session`."
        ) from None
    if outcome != names.PRIMARY_OWNER:
        raise _already_running(bus)


def _already_running(bus: str) -> errors.Error:
    return errors.Busy(f"v4l2d already runs on the {bus} bus. `v4l2dctl list` talks to it.")


def _access_rules(bus: str, connection: ServiceConnection, manager: StreamManager) -> Access:
    if bus == "system":
        logind = Logind(connection, manager)
        spawn(logind.start())
        return SystemAccess(connection, logind)
    with suppress(OSError):  # Only for PrepareForSleep, which a machine without a system bus never has.
        spawn(Logind(ServiceConnection("system"), manager).start())
    return SessionAccess()


def _report_status(registry: Registry, manager: StreamManager) -> None:
    timer: asyncio.TimerHandle | None = None

    def report_soon(*_: object) -> None:
        """Each report wakes systemd, which would compete with the start of a camera."""
        nonlocal timer
        timer = timer or asyncio.get_running_loop().call_later(_STATUS_DELAY, report)

    def report() -> None:
        nonlocal timer
        timer = None
        counts = ((len(registry.devices), "device"), (len(manager.streams), "stream"))
        text = ", ".join(f"{count} {noun}{'' if count == 1 else 's'}" for count, noun in counts)
        notify_systemd(f"STATUS={text}{', blocked' if manager.policy.blocked else ''}")

    registry.changed.connect(report_soon)
    manager.stream_changed.connect(report_soon)
    manager.stream_ended.connect(report_soon)
    manager.blocked_changed.connect(report_soon)
    report()
