"""Ending a long command in good order."""

import signal


class Interruption:
    """The first Ctrl-C, `kill` or hangup is only noted. A second Ctrl-C or `kill` ends the program."""

    def __init__(self) -> None:
        self.happened = False
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._note)
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # As under nohup.
            signal.signal(signal.SIGHUP, self._note)

    def _note(self, number: int, _: object) -> None:
        self.happened = True
        if number != signal.SIGHUP:  # A closing terminal sends one, and its shell sends another.
            signal.signal(number, signal.SIG_DFL)
