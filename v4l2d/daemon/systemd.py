"""What the daemon tells systemd: its log, with one line for each event, and that it is alive."""

import asyncio
import logging
import os
import sys
import time
from contextlib import suppress

from v4l2d.common.process import notify_systemd, watchdog_interval
from v4l2d.common.text import printable

from .bus.connection import ServiceConnection

_BURST = 10
_WINDOW = 60.0
_MOST_KINDS = 1024
_PRIORITIES = {logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


class _RateLimit(logging.Filter):
    """Limits each kind of fault, for each device and user. The record of who captured is never cut."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: dict[object, tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        facts = vars(record)
        if record.levelno < logging.WARNING or facts.get("V4L2D_EVENT") in ("blocked", "unblocked", "quirk"):
            return True
        kind = (record.pathname, record.lineno, *map(facts.get, ("V4L2D_DEVICE", "V4L2D_NODE", "V4L2D_CLIENT_UID")))
        now = time.monotonic()
        began, count = self._seen.pop(kind, (now, 0))
        if now - began > _WINDOW:
            if count > _BURST:
                record.msg = f"{record.msg} ({count - _BURST} more like this were left out)"
            began, count = now, 0
        self._seen[kind] = began, count + 1
        if len(self._seen) > _MOST_KINDS:
            del self._seen[next(iter(self._seen))]
        return count < _BURST


class _JournalHandler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        stderr = os.fstat(2)
        self._is_journal = os.environ.get("JOURNAL_STREAM") == f"{stderr.st_dev}:{stderr.st_ino}"
        self._send = None
        if self._is_journal:
            with suppress(ImportError):
                from systemd.journal import sendv

                self._send = sendv

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self._write(record)
        except Exception:  # A line that cannot be logged must not stop the work that it tells of.
            self.handleError(record)

    def _write(self, record: logging.LogRecord) -> None:
        lines = [record.getMessage()]
        if record.exc_info:
            lines += logging.Formatter().formatException(record.exc_info).splitlines()
        text, priority = "\n".join(map(printable, lines)), _PRIORITIES.get(record.levelno, 3)
        with suppress(OSError):
            if self._send:
                fields = [
                    printable(f"{key}={value}") for key, value in vars(record).items() if key.startswith("V4L2D_")
                ]
                self._send(f"MESSAGE={text}", f"PRIORITY={priority}", "SYSLOG_IDENTIFIER=v4l2d", *fields)
            else:
                print(f"<{priority}>{text}" if self._is_journal else f"v4l2d: {text}", file=sys.stderr, flush=True)


def start_logging() -> None:
    handler = _JournalHandler()
    handler.addFilter(_RateLimit())
    logging.basicConfig(level=logging.INFO, handlers=[handler])


async def feed_watchdog(connection: ServiceConnection) -> None:
    """Each feed follows a message from the bus. If the loop, the connection or this task stops, systemd restarts us."""
    while interval := watchdog_interval():
        await asyncio.sleep(interval)
        await connection.hear_from_bus()
        notify_systemd("WATCHDOG=1")
