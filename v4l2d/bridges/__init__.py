"""Ways for unchanged programs to share a camera. They are clients of the daemon, in processes of their own."""

import os
import threading


def exit_when_a_thread_dies() -> None:
    """Programs would wait for that thread for ever. On an exit they get errors, and systemd starts a new process."""

    def exit_now(failure: threading.ExceptHookArgs) -> None:
        try:
            threading.__excepthook__(failure)
        finally:
            os._exit(1)

    threading.excepthook = exit_now
