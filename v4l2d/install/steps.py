"""Putting the system files in place and removing them. Each step says what it did, and is safe to repeat."""

import os
import re
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from v4l2d import errors
from v4l2d.common.resources import DEBIAN_ENVIRONMENT
from v4l2d.common.sharing import LOOPBACK_RECORDS

from . import fingerprint, layout, system
from .layout import FileLayout
from .trust import check_installation

_ROOT = Path("/")
_PREFERRED_CAMERA = {Path("/dev/video"): Path("/run/v4l2d/default")}
_POLKIT_FOR_USR_LOCAL = 126


def install(destdir: Path | None, python: Path | None) -> None:
    python = (python or Path(sys.executable)).absolute()
    os.umask(0o022)
    with _reporting():
        if destdir is None:
            _install_live(python)
        else:
            chosen = layout.detect(destdir)
            _put(destdir, layout.contents(chosen, python), layout.unit_links(chosen))


def uninstall(destdir: Path | None) -> None:
    is_live = destdir is None and system.systemd_runs()
    if destdir is None:
        _check_may_change("uninstall")
    with _reporting():
        present = _ours(destdir or _ROOT, layout.every_destination())
        # Stop first: the mounter needs its code and its udev rule to give the real nodes back.
        if is_live:
            system.stop({path.name for path in present})
        if destdir is None:
            system.remove_selinux_module()
            links = layout.links(Path(sys.executable)) | _PREFERRED_CAMERA
            ours = [link for link, target in links.items() if link.is_symlink() and link.readlink() == target]
            # GStreamer's Python, when root runs it, caches the plugin beside the link.
            present += [*ours, *(cached for link in ours for cached in link.parent.glob(f"__pycache__/{link.stem}.*"))]
            with suppress(OSError):  # It stays while it lists a device that a program has kept open.
                Path(LOOPBACK_RECORDS).rmdir()
        _remove(present)
        if is_live and present:
            system.reload()
    print("The settings in /var/lib/v4l2d are kept." if present else "Nothing is installed.")


def _install_live(python: Path) -> None:
    _check_may_change("install")
    packages = check_installation(python)
    chosen = layout.detect(_ROOT)
    if chosen is FileLayout.READ_ONLY_USR:
        _check_polkit()
    contents = layout.contents(chosen, python)
    units = (text for path, text in contents.items() if "systemd" in path.parts)
    current = fingerprint.compute(python, packages, units)
    contents |= dict.fromkeys(layout.drop_ins(chosen), fingerprint.drop_in(current))
    _put(_ROOT, contents, layout.unit_links(chosen))
    for link, target in layout.links(python).items():
        if layout.is_read_only(link.parent):
            print(f"Not linked, as it is read-only: {link}")
        else:
            _link(link, target)
    if system.selinux_is_enabled():
        system.load_selinux_module(_ours(_ROOT, contents))
    if system.systemd_runs():
        system.start(current)
        print("v4l2d is running. Try: v4l2dctl list")
    else:
        print("systemd is not running here, so the service starts at the next boot.")


def _check_may_change(command: str) -> None:
    if os.geteuid():
        raise errors.NotAuthorized(
            f"Only root can {command} the service. Run: sudo {sys.executable} -m v4l2d {command}"
        )
    if (DEBIAN_ENVIRONMENT / "pyvenv.cfg").exists():
        raise errors.NotSupported(
            "v4l2d is installed as a Debian package, which owns these files. `sudo apt remove v4l2d` removes it."
        )


def _check_polkit() -> None:
    version = re.search(r"\d+", system.ask("pkaction", "--version")) if shutil.which("pkaction") else None
    if version and int(version[0]) < _POLKIT_FOR_USR_LOCAL:
        raise errors.NotSupported(
            f"/usr is read-only, and polkit before {_POLKIT_FOR_USR_LOCAL} reads its actions from nowhere else. "
            "Upgrade the system, or put v4l2d in its image with `v4l2d install --destdir`."
        )


@contextmanager
def _reporting() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise errors.Failed(
            f"Cannot change {error.filename}: {error.strerror}. Put that right and try again."
        ) from None


def _put(root: Path, contents: dict[Path, str], links: dict[Path, Path]) -> None:
    for destination, text in contents.items():
        if layout.is_foreign(root, destination):
            print(f"Left alone, as it is not ours: {root / destination}")
        else:
            _write(root / destination, layout.marked(destination, text))
    for link, target in links.items():
        _link(root / link, target)
    # Remove the copies of other layouts, which would override ours. A linked directory gives a file two paths.
    kept = {(root / path).parent.resolve() / path.name for path in (*contents, *links)}
    others = _ours(root, layout.every_destination())
    _remove(path for path in others if path.parent.resolve() / path.name not in kept)


def _ours(root: Path, destinations: Iterable[Path]) -> list[Path]:
    """What is on a read-only file system belongs to the system's image."""
    paths = (root / destination for destination in destinations if not layout.is_foreign(root, destination))
    return [path for path in paths if os.path.lexists(path) and not layout.is_read_only(path.parent)]


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)
        print(f"Removed {path}")
        if path.parent.name.startswith(("v4l2d", "__pycache__")):
            with suppress(OSError):  # The directory stays if it holds an administrator's drop-ins, or another cache.
                path.parent.rmdir()


def _write(path: Path, text: str) -> None:
    if path.exists() and path.read_bytes() == text.encode():
        print(f"Unchanged {path}")
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.new")  # The bus and polkit read a file as soon as it appears.
    draft.write_bytes(text.encode())
    draft.replace(path)
    if path.suffix == ".svg":  # GTK trusts a theme's icon cache unless the theme's directory is newer.
        path.parents[2].touch()
    print(f"Wrote {path}")


def _link(link: Path, target: Path) -> None:
    if link.is_symlink() and not link.exists():  # Left by an installation that is gone.
        link.unlink()
    if link.exists():
        print(f"{'Unchanged' if link.samefile(link.parent / target) else 'Left alone, as it is not ours:'} {link}")
    else:
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(target)
        print(f"Linked {link}")
