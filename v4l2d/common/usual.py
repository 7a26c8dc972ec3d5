"""The sizes and rates to go by where a camera lists none, or only a range."""

FPS = 30
FLUENT_FPS = 23.9  # Film's rate, also in its NTSC variant.
SIZE = (640, 480)
RATES = (120, 60, 50, 30, 25, 24, 20, 15, 10, 5)
SIZES = (
    (160, 120), (320, 180), (320, 240), (640, 360), (640, 480), (800, 600), (960, 540), (1024, 768),
    (1280, 720), (1280, 960), (1600, 1200), (1920, 1080), (2560, 1440), (3840, 2160),
)  # fmt: skip
