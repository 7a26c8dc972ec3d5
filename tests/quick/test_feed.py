"""`v4l2dctl feed`, with files, pipes and a web server of the test's own."""

import signal
import struct
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import av
import numpy
import pytest

import v4l2d
from tests.rig.hardware import DEMO
from tests.support.bus import running
from tests.support.commands import BIN, ctl, run
from tests.support.feeding import bars, ffmpeg, first_lit, next_image, turns_black, watch, with_orientation
from tests.support.frames import assert_bars
from tests.support.process import wake_ups
from tests.support.waiting import until
from v4l2d.cli.playback import player
from v4l2d.cli.playback.media import Media
from v4l2d.video.fitting import FrameFitter


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """One run of ffmpeg makes them all."""
    directory = tmp_path_factory.mktemp("samples")
    bt709 = "-colorspace bt709 -vf scale=out_color_matrix=bt709"
    outputs = {
        "plain.mp4": "-t 1 -pix_fmt yuv420p",
        "709.mp4": f"-t 1 {bt709} -pix_fmt yuv420p -movflags faststart",
        "709-full.mkv": f"-t 0.1 {bt709}:out_range=full -color_range pc -pix_fmt yuv420p",
        "2020-deep.mkv": "-t 0.1 -colorspace bt2020nc -vf scale=out_color_matrix=bt2020 -pix_fmt yuv420p10le",
        "interlaced.ts": "-t 0.2 -flags +ildct+ilme -q:v 2 -pix_fmt yuv420p",
        "anamorphic.mkv": "-t 0.1 -vf scale=160x180 -pix_fmt yuv444p",
        "bars.gif": "-t 0.1 -vf split[a][b];[a]palettegen[p];[b][p]paletteuse",
        "saved-from-a-phone.mjpg": "-t 0.1 -q:v 2 -f mpjpeg",
        "bars.jpg": "-frames 1 -q:v 2",
        "bars.png": "-frames 1",
        "clear.png": "-frames 1 -vf format=rgba,colorchannelmixer=aa=0.5",
    }
    words = (word for name, options in outputs.items() for word in (*options.split(), directory / name))
    run(*ffmpeg("-t", 1, *bars(), *words))
    (directory / "100% ü: %d.jpg").write_bytes((directory / "bars.jpg").read_bytes())
    return directory


def shown(path, width=320, height=180):
    media = Media(str(path), 30)
    pixels = FrameFitter(width, height).fit(media.first_frames[0], media.sample_aspect)
    planes = numpy.frombuffer(pixels, "u1").reshape(-1, width)
    return av.VideoFrame.from_ndarray(planes, "yuv420p").to_ndarray(format="rgb24")


def test_every_matrix_range_depth_and_pixel_shape_gives_the_same_bars(samples):
    for path in samples.iterdir():
        assert_bars(shown(path), 96 if path.name == "clear.png" else 191, tolerance=5)


def test_a_picture_keeps_its_shape_between_black_bars(samples):
    image = shown(samples / "anamorphic.mkv", 320, 320)
    assert image[:68].max() == image[252:].max() == 0 and image[72:248, 20].min() > 180


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_photo_is_turned_as_its_exif_says(tmp_path, orientation):
    import cv2

    stored = numpy.array([[40, 100], [160, 220]], "u1").repeat(32, axis=0).repeat(32, axis=1)
    (path := tmp_path / "a.jpg").write_bytes(with_orientation(cv2.imencode(".jpg", stored)[1].tobytes(), orientation))
    assert numpy.abs(shown(path, 64, 64).astype(int) - cv2.imread(str(path)))[16::32, 16::32].max() < 4


@pytest.mark.parametrize(("name", "cause"), [("tiled.heic", "picture in tiles"), ("animated.webp", "animated WebP")])
def test_a_picture_that_ffmpeg_cannot_show_whole_is_refused_by_its_kind(name, cause):
    with pytest.raises(v4l2d.Error, match=cause):
        Media(str(Path(__file__).with_name("data") / name), 30)


def test_a_phones_video_is_turned_as_ffmpeg_turns_it(samples, tmp_path):
    turned = tmp_path / "turned.mp4"
    plain = (samples / "plain.mp4").read_bytes()
    upright, on_its_side = (struct.pack(">5i", a << 16, b << 16, 0, -b << 16, a << 16) for a, b in ((1, 0), (0, 1)))
    track = plain.index(b"tkhd")
    turned.write_bytes(plain[:track] + plain[track:].replace(upright, on_its_side, 1))
    theirs = run(*ffmpeg("-i", turned, "-frames", 1, "-pix_fmt", "rgb24", "-f", "rawvideo", "-"), text=False).stdout
    expected = numpy.frombuffer(theirs, "u1").reshape(320, 180, 3).astype(int)
    assert numpy.abs(shown(turned, 180, 320) - expected)[20::40, 90].max() < 5


class Stage:
    """A camera and a clock for the player. Someone watches from `watched_from` on."""

    def __init__(self, monkeypatch, watched_from=0.0, ends_at=100.0):
        self.now, self.sent, self.waits = 1000.0, [], 0
        self._watched_from, self._ends_at = self.now + watched_from, self.now + ends_at
        monkeypatch.setattr(player, "time", SimpleNamespace(monotonic=lambda: self.now, sleep=self.sleep))

    def sleep(self, seconds):
        self.now += seconds + 1e-9
        if self.now > self._ends_at:
            raise KeyboardInterrupt

    @property
    def wanted(self):
        return self.now >= self._watched_from

    def wait_until_wanted(self, timeout=None):
        self.waits += 1
        self.sleep(max(min(self._watched_from - self.now, 1e9 if timeout is None else timeout), 0))
        return self.wanted

    def send(self, pixels):
        self.sent.append((self.now - 1000, (pixels[0] - 16 + 1) // 2))

    def play(self, path, is_looping=False):
        """Returns how many packets were decoded."""
        decoded, playing = [], player.Player(self, 32, 32, 30, is_looping)
        with suppress(KeyboardInterrupt):
            while True:
                media = Media(str(path), 30)
                media.decode = lambda packet, decode=media.decode: decoded.append(1) or decode(packet)
                playing.play(media)
                if not is_looping:
                    break
            playing.finish()
        return len(decoded)


def numbered(path, rate, count):
    """A video whose brightness is the frame's number."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", rate, {"crf": "1", "g": "10", "sc_threshold": "0"})
        stream.width = stream.height = 32
        for number in range(count):
            planes = numpy.full((48, 32), 128, "u1")
            planes[:32] = 16 + 2 * number
            container.mux(stream.encode(av.VideoFrame.from_ndarray(planes, "yuv420p")))
        container.mux(stream.encode())
    return path


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.ts", "a.h264"])
@pytest.mark.parametrize("rate", [1, 25, 30, 60])
def test_a_video_keeps_its_own_pace_and_the_camera_never_starves(monkeypatch, tmp_path, name, rate):
    stage, count = Stage(monkeypatch), 2 * rate if rate < 60 else 60
    stage.play(numbered(tmp_path / name, rate, count))
    times, numbers = numpy.array(stage.sent).T
    assert stage.now - 1000 == pytest.approx(count / rate, abs=0.01)
    assert numpy.all((times - numbers / rate > -0.002) & (times - numbers / rate < 1 / rate))
    assert numpy.diff(times).max() < 0.06 and len(times) <= 30 * count / rate + 1
    assert rate > 30 or set(numbers) == set(range(count))


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.ts", "a.h264"])
@pytest.mark.parametrize(("watched_from", "is_looping"), [(3.5, False), (11.5, True)])
def test_the_clock_runs_on_unwatched_and_little_is_decoded(monkeypatch, tmp_path, name, watched_from, is_looping):
    stage = Stage(monkeypatch, watched_from, ends_at=watched_from + 1)
    decoded = stage.play(numbered(tmp_path / name, 25, 100), is_looping)
    times, numbers = numpy.array(stage.sent).T
    error = numpy.abs((times * 25 - numbers + 50) % 100 - 50).max()
    assert decoded < 80 and numpy.diff(times).max() < 0.2
    if name in ("a.mp4", "a.mkv"):
        assert times[0] == pytest.approx(watched_from) and error <= 1 and stage.waits <= 2
    else:  # They are read on, and a round ends early by the frames that the decoder holds.
        assert times[0] == pytest.approx(watched_from, abs=0.15) and (is_looping or error <= 6)


@pytest.mark.parametrize("name", ["a.mp4", "a.ts"])
def test_a_video_that_nobody_watches_ends_on_time(monkeypatch, tmp_path, name):
    stage = Stage(monkeypatch, watched_from=50)
    stage.play(numbered(tmp_path / name, 25, 100))
    assert not stage.sent and stage.now - 1000 == pytest.approx(4, abs=0.15)


def test_a_saved_live_stream_is_paced(monkeypatch, samples):
    (stage := Stage(monkeypatch)).play(samples / "saved-from-a-phone.mjpg")
    assert len(stage.sent) == 3


def test_joined_broadcasts_play_one_after_the_other(monkeypatch, tmp_path):
    part = numbered(tmp_path / "a.ts", 25, 50)
    part.write_bytes(part.read_bytes() * 2)
    (stage := Stage(monkeypatch)).play(part)
    assert [number for _, number in stage.sent] == [*range(50)] * 2 and stage.now - 1000 == pytest.approx(4, abs=0.05)


@contextmanager
def feeding(*words, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with running(BIN / "v4l2dctl", "feed", *words, **pipes, **options) as process:
        assert process.stdout.readline().startswith("Feeding"), process.stderr.read()
        yield process


def assert_ends_quietly_at_ctrl_c(process):
    process.send_signal(signal.SIGINT)
    assert (process.stderr.read(), process.wait()) == ("", 0)


def test_a_loop_adds_its_camera_idles_and_outlasts_a_restart(rig, samples):
    with feeding("Clip", samples / "709.mp4", "--loop") as process:

        def sleeps():
            before = wake_ups(process.pid), wake_ups(rig.process.pid)
            time.sleep(1.2)
            return before == (wake_ups(process.pid), wake_ups(rig.process.pid))

        until(sleeps)
        with watch(v4l2d.device("Clip")) as stream:
            assert (stream.format.width, stream.format.height, stream.format.fps) == (320, 180, 30)
            assert_bars(first_lit(stream), tolerance=5)
            assert ctl("feed", "Clip", samples / "bars.png", check=False).returncode == 6
        rig.restart()
        with watch(until(v4l2d.devices)[0]) as stream:
            assert_bars(first_lit(stream), tolerance=5)
        assert_ends_quietly_at_ctrl_c(process)
    until(lambda: not v4l2d.devices())


def test_a_piped_picture_stays_until_its_camera_is_removed(rig, samples):
    camera = v4l2d.add_virtual("Card", 640, 360, 10)
    with (
        running("cat", samples / "bars.jpg", stdout=subprocess.PIPE) as cat,
        feeding("card", "-", stdin=cat.stdout) as process,
    ):
        with watch(camera) as stream:
            first_lit(stream)
            for _ in range(15):  # Longer than a camera keeps a silent producer's picture.
                next_image(stream)
            assert_bars(first_lit(stream), tolerance=5)
        v4l2d.remove_virtual("Card")
        assert process.wait(30) == 3 and "removed" in process.stderr.read()


def test_a_video_ends_by_itself_and_ctrl_c_ends_a_stalled_pipe(rig, samples):
    camera = v4l2d.add_virtual("Clip", 320, 180)
    assert ctl("feed", "Clip", samples / "plain.mp4").stdout == 'Feeding "Clip" at 320x180 and 30 fps.\n'
    with ExitStack() as stack:
        stream = stack.enter_context(watch(camera))
        source = stack.enter_context(running(*ffmpeg("-re", *bars(), "-f", "nut", "-"), stdout=subprocess.PIPE))
        process = stack.enter_context(feeding("Clip", "-", stdin=source.stdout))
        assert_bars(first_lit(stream))
        source.send_signal(signal.SIGSTOP)
        stack.callback(source.send_signal, signal.SIGCONT)
        turns_black(stream)
        assert_ends_quietly_at_ctrl_c(process)


@pytest.fixture
def server(samples):
    """`/live` is a phone's MJPEG, for as long as `is_up` is set."""
    is_up, picture, video = threading.Event(), *((samples / name).read_bytes() for name in ("bars.jpg", "709.mp4"))

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path == "/709.mp4":
                self.send_response(200), self.send_header("Content-Length", len(video)), self.end_headers()
                self.wfile.write(video)
            elif self.path == "/live" and is_up.is_set():
                self.send_response(200), self.send_header("Content-Type", "multipart/x-mixed-replace;boundary=b")
                self.end_headers()
                head = b"--b\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n" % len(picture)
                with suppress(ConnectionError):
                    while is_up.is_set():
                        self.wfile.write(head + picture + b"\r\n"), time.sleep(0.02)
            else:
                self.send_error(404)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as web:
        threading.Thread(target=web.serve_forever, args=[0.05]).start()
        is_up.set()
        yield SimpleNamespace(address=f"127.0.0.1:{web.server_port}", is_up=is_up)
        is_up.clear(), web.shutdown()


def test_a_url_plays_and_a_loop_waits_for_a_live_one_to_return(rig, server, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    assert ctl("feed", "Phone", f"http://{server.address}/709.mp4").stdout.startswith('Feeding "Phone" at 320x180')
    missing = ctl("feed", "Phone", f"http://me:secret@{server.address}/none?token=secret", check=False)
    assert missing.returncode == 1 and "404" in missing.stderr and "secret" not in missing.stderr
    with feeding("Phone", f"http://{server.address}/live", "--loop") as process, watch(v4l2d.device("Phone")) as stream:
        assert_bars(first_lit(stream), tolerance=5)
        server.is_up.clear()
        assert "Trying again" in process.stderr.readline()
        turns_black(stream)
        server.is_up.set()
        assert_bars(first_lit(stream), tolerance=5)


def test_unreadable_input_names_its_cause_and_adds_no_camera(rig, samples):
    real = rig.plug(DEMO)
    Path("notes.txt").write_text("words\n" * 999), Path("empty.mp4").touch()
    Path("cut.mp4").write_bytes((samples / "plain.mp4").read_bytes()[:900])
    Path("cut.png").write_bytes((samples / "bars.png").read_bytes()[:60])
    run(*ffmpeg("-f", "lavfi", "-i", "sine=d=0.1", "tone.wav"))
    for words, cause in {
        ("Clip", "none.mp4"): "No such file",
        ("Clip", "none.mp4", "--loop"): "No such file",
        ("Clip", "."): "Is a directory",
        ("Clip", "notes.txt"): "holds no video",
        ("Clip", "tone.wav"): "holds no video",
        ("Clip", "empty.mp4"): "is no video or picture",
        ("Clip", "cut.mp4"): "damaged",
        ("Clip", "cut.png"): "damaged",
        ("Clip", "htp://127.0.0.1/"): "rotocol",
        ("Clip", "-", "--loop"): "--loop needs a file",
        ("Clip",): "name and a source",
        (real.name, samples / "bars.png"): "real camera",
    }.items():
        result = ctl("feed", *words, check=False)
        assert result.returncode == 2 and cause in result.stderr and result.stderr.count("\n") == 1, result
    assert [device.id for device in v4l2d.devices()] == [real.id]
