"""Keeps the way in which the tests were started from reaching the programs that they run."""

import signal


def give_children_default_signals():
    """`nohup` ignores SIGHUP, a shell's `&` ignores SIGINT and SIGQUIT, and some job runners block signals.

    A child inherits ignored and blocked signals, but not handlers. So a handler that does nothing replaces SIG_IGN.
    """
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in signal.valid_signals() - {signal.SIGPIPE, signal.SIGXFSZ}:  # `subprocess` resets these two itself.
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
