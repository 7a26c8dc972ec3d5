import resource
import time


def _cpu_seconds():
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.thread_time() + children.ru_utime + children.ru_stime


def until(condition, timeout=30.0):
    """Return the first true value of `condition`. The limit only keeps a failing test from hanging.

    In a long wait, a costly condition is tried less often. Asking the daemon every 30 ms takes a fifth of a core.
    """
    began, spent = time.monotonic(), _cpu_seconds()
    while not (value := condition()):
        waited, cost = time.monotonic() - began, _cpu_seconds() - spent
        assert waited < timeout, "it never came true"
        time.sleep(max(0.03, min(waited / 2, 60 * cost, 0.15)))
        spent = _cpu_seconds()
    return value
