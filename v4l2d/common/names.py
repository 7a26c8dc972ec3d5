"""The names on the bus."""

SERVICE = "org.v4l2d"
ROOT = "/org/v4l2d"
NO_OBJECT = "/"

MANAGER = "org.v4l2d.Manager1"
DEVICE = "org.v4l2d.Device1"
NODE = "org.v4l2d.Node1"
CROP = "org.v4l2d.Crop1"
VIDEO_CAPTURE = "org.v4l2d.VideoCapture1"
CONTROLS = "org.v4l2d.Controls1"
TUNER = "org.v4l2d.Tuner1"
STREAM = "org.v4l2d.Stream1"
VIRTUAL_CAMERA = "org.v4l2d.VirtualCamera1"

# Private to the daemon and its bridges.
BRIDGE_SERVICE = "org.v4l2d.Bridge"
LOOPBACK_SERVICE = "org.v4l2d.Loopback"
BRIDGE = "org.v4l2d.Bridge"
DELEGATION = "org.v4l2d.Delegation"

BUS = "org.freedesktop.DBus"
BUS_PATH = "/org/freedesktop/DBus"
BUS_ERROR = "org.freedesktop.DBus.Error."
INTROSPECTABLE = "org.freedesktop.DBus.Introspectable"
OBJECT_MANAGER = "org.freedesktop.DBus.ObjectManager"
PEER = "org.freedesktop.DBus.Peer"
PROPERTIES = "org.freedesktop.DBus.Properties"

DO_NOT_QUEUE, PRIMARY_OWNER = 4, 1  # RequestName's flag, and its answer to the winner.
