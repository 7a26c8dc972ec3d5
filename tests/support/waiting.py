import time


def until(condition, timeout=30.0):
    """Return the first true value of `condition`. The limit only keeps a failing test from hanging."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.03)
    return value
