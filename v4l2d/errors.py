"""The errors that the daemon raises and that clients catch, one class for each D-Bus name."""

BUS_PREFIX = "org.v4l2d.Error."


class Error(Exception):
    """The base of every v4l2d error. Its text gives the cause and the way out."""

    @property
    def bus_name(self) -> str:
        return BUS_PREFIX + type(self).__name__


class NotFound(Error):
    """No device matches the selector."""


class Ambiguous(Error):
    """Several devices match the selector."""


class InvalidArgument(Error):
    """An option or a value is wrong. Nothing was changed."""


class NotSupported(Error):
    """The device cannot do this."""


class Busy(Error):
    """Another program has the device, or a stream forbids the change."""


class NoBandwidth(Error):
    """The USB bus has no room for this mode."""


class NoSignal(Error):
    """Nothing is connected to the input, or its signal is unusable."""


class Disconnected(Error):
    """The device was unplugged."""


class Timeout(Error):
    """The device did not answer in time."""


class NotAuthorized(Error):
    """The caller may not do this."""


class Blocked(Error):
    """The kill switch is on."""


class LimitExceeded(Error):
    """The caller's user is past one of the daemon's limits."""


class Failed(Error):
    """Any other failure."""


class DaemonUnavailable(Error):
    """The client cannot reach the daemon. This one never travels on the bus."""


def from_bus(name: str, message: str) -> Error:
    """Rebuild an error from a D-Bus reply. Names from a later release become `Failed`."""
    classes = {BUS_PREFIX + kind.__name__: kind for kind in Error.__subclasses__()}
    return classes.get(name, Failed)(message)
