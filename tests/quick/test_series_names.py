"""Naming the files of a series, and removing its oldest."""

import errno
import os
import time
from argparse import Namespace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from v4l2d.cli.files import OutputFile
from v4l2d.cli.recording.names import FileNames
from v4l2d.cli.recording.retention import Retention

NOON = time.mktime((2026, 3, 4, 12, 0, 0, 0, 0, -1))
DAY = 86400


@pytest.fixture(autouse=True)
def in_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["attributes", "FAT"])
def file_system(request, monkeypatch):
    """FAT has neither extended attributes nor hard links."""

    def refuse(*_):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    for name in ("getxattr", "setxattr", "removexattr", "link") if request.param == "FAT" else ():
        monkeypatch.setattr(os, name, refuse)
    return request.param


def resumed(pattern, is_pruned=False):
    names = FileNames(pattern, is_series=True)
    names.resume(is_pruned)
    return names


def touch(names, when=None):
    names.claim(lambda path: path.touch(exist_ok=False), when)
    return names.last


def files():
    return sorted(str(path) for path in Path().rglob("*") if not path.is_dir())


def make(name, age=0, size=1):
    (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(bytes(size))
    os.utime(path, (time.time() - age,) * 2)


def limit(names, **limits):
    return Retention(names, Namespace(**{"max_age": None, "max_size": None, "latest": None} | limits))


@pytest.mark.parametrize("pattern", ["a.jpg", "tl/%04d.jpg", "%F.jpg", "%Y/%m-%02d.jpg", "run%03d/a.jpg", "%Y.%m"])
def test_recorders_in_turn_overwrite_nothing_and_their_names_sort_by_time(file_system, pattern):
    recorders = [resumed(pattern), resumed(pattern)]
    for number, turn in enumerate([0, 0, 1, 0, 1, 1, 1, 2, 0, 2, 1, 2, 0]):
        (recorders[turn] if turn < 2 else resumed(pattern)).save(b"%d" % number)
    assert [int(Path(name).read_text()) for name in files()] == list(range(13))


@pytest.mark.parametrize("pattern", ["%04d.jpg", "%Y.jpg"])
@pytest.mark.parametrize("gone", [slice(0, 6), slice(1, 4), slice(3, None)])
def test_a_later_run_goes_on_after_the_last_file_and_fills_no_hole(file_system, pattern, gone):
    first = resumed(pattern)
    for name in [touch(first) for _ in range(9)][gone]:
        Path(name).unlink()
    assert touch(resumed(pattern, is_pruned=True)) == files()[-1]


def test_repeats_of_one_time_keep_their_order_past_9999(capsys):
    make(time.strftime("%Y_9998.jpg"))
    names = resumed("%Y.jpg", is_pruned=True)
    made = [touch(names) for _ in range(3)]
    assert (
        made == files()[1:]
        and made[-1].endswith("_a10001.jpg")
        and sorted(map(os.path.normpath, names.existing())) == made
    )
    make("clip-9999.mkv")
    assert touch(resumed("clip.mkv")) == "clip-10000.mkv" and "wider counter" in capsys.readouterr().err


@pytest.mark.parametrize("pattern", ["%06d.jpg", "clip.jpg", "%Y.jpg"])
def test_naming_takes_as_many_operations_in_a_full_directory_as_in_a_new_one(monkeypatch, pattern):
    def operations(directory, there):
        names = resumed(f"{directory}/{pattern}")
        for _ in range(there):
            touch(names)
        calls = []
        with monkeypatch.context() as patch:
            for name in ("stat", "lstat", "scandir", "listdir", "open", "mkdir", "getxattr", "setxattr"):
                real = getattr(os, name)
                patch.setattr(os, name, lambda *a, name=name, real=real, **k: calls.append(name) or real(*a, **k))
            names = resumed(f"{directory}/{pattern}")
            for _ in range(5):
                touch(names)
        return calls

    few = operations("few", 2)
    assert operations("many", 2000) == few and not {"scandir", "listdir"} & set(few)


def test_without_a_hint_only_the_first_name_is_searched_for(file_system, monkeypatch):
    for name in ["%Y.jpg", *(f"%Y_{number:04}.jpg" for number in range(1, 1000))]:
        Path(time.strftime(name)).touch()
    names, looks, real = resumed("%Y.jpg"), [], os.lstat
    monkeypatch.setattr(os, "lstat", lambda path: looks.append(path) or real(path))
    assert touch(names).endswith("_1000.jpg") and len(looks) < 25
    looks.clear()
    assert touch(names).endswith("_1001.jpg") and len(looks) <= 2


FIELDS = [f"%{flag}{letter}" for flag in ("", "-", "_") for letter in "aAbBCdeFGHIjklmMpRsSTuUVwWyYzZ%"]


@settings(max_examples=60)
@given(st.lists(st.sampled_from([*FIELDS, "%03d", "/x", ".", "(", "é", "%q"]), max_size=5), st.integers(10**9, 2**32))
def test_a_pattern_recognises_every_name_that_it_gives(tmp_path_factory, fields, when):
    names = FileNames(f"{tmp_path_factory.mktemp('names')}/a{''.join(fields)}.jpg", is_series=True)
    made = {touch(names, when + later) for later in (0, 0, 40 * DAY)}
    assert set(names.existing()) == made and len(made) == 3


def test_a_limit_removes_only_files_of_its_series(file_system):
    others = ["2020-01-01/door-1200.mkv.bak", "2020-01-01/yard-1200.mkv", "2020-01-01/door-9999.mkv", "door-1200.mkv"]
    others += ["keep/door-1200.mkv", "2020-01-01/door-1201.mkv/inside"]
    for name in [*others, "2020-01-01/door-1200.mkv", "2020-01-02/door-0000.mkv"]:
        make(name, age=9 * DAY)
    Path("2020-01-03").symlink_to("keep")
    Path("2020-01-01/door-1300.mkv").symlink_to("yard-1200.mkv")
    make("2020-01-04/door-0000.mkv", age=DAY)
    limit(resumed("%F/door-%H%M.mkv"), max_age=2 * DAY).prune()
    assert files() == sorted([*others, "2020-01-01/door-1300.mkv", "2020-01-04/door-0000.mkv"])
    assert not Path("2020-01-02").exists()


def test_a_limit_spares_a_series_whose_names_look_alike():
    by_time = touch(resumed("clip-%H%M.mkv"), NOON)
    for name in (by_time, "clip-20260304.mkv", "clip-0001.mkv", "clip-0002.mkv"):
        make(name)
    limit(resumed("clip.mkv"), max_size=0.5).prune()
    assert files() == ["clip-0002.mkv", by_time, "clip-20260304.mkv"]


def test_a_limit_takes_no_time_of_day_for_the_number_of_a_repeat(file_system):
    names = resumed("IMG_%Y%m%d.jpg")
    own = [touch(names, NOON) for _ in range(3)]
    others = ["IMG_20240101_120000.jpg"]
    if file_system == "attributes":  # Only the lack of a mark gives this one away.
        others.append("IMG_20240101_1200.jpg")
    for name in (*own, *others):
        make(name, age=9 * DAY)
    make(newest := touch(names, NOON + DAY))
    limit(names, max_age=DAY).prune()
    assert files() == sorted([*others, newest])


def test_a_limit_spares_a_file_that_was_recorded_under_a_plain_name():
    FileNames("trip-2024.jpg", is_series=False).save(b"precious")
    names = resumed("trip.jpg")
    for _ in range(2):
        names.save(b"picture")
    limit(names, max_size=1).prune(Path(names.last))
    assert files() == ["trip-2024.jpg", names.last]


def test_a_size_limit_takes_the_oldest_but_never_the_newest_or_one_being_recorded():
    recorded = OutputFile(Path("0001.raw"))
    for number in range(1, 6):
        make(f"{number:04}.raw", age=100 - number, size=100)
    names = resumed("%04d.raw")
    retention = limit(names, max_size=250)
    retention.prune()
    assert files() == ["0001.raw", "0004.raw", "0005.raw"]
    recorded.close()
    names.save(bytes(1000))
    limit(names, max_size=250).prune(Path(names.last))
    assert files() == ["0006.raw"]
