"""The Python libraries that some distributions lack, or have in too old a version. tools/make-deb bundles those.

Each has a directory in packaging/bundled, with its pinned wheels, its copyright paragraphs and its lintian overrides.
"""

import hashlib
import os
import platform
import re
import subprocess
import sys
import tomllib
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

CHECKOUT = Path(__file__).parents[1]
PACKAGING = CHECKOUT / "packaging"
PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
SITE_PACKAGES = Path("usr/lib/v4l2d/site-packages")


@dataclass(frozen=True)
class Library:
    name: str  # On PyPI, and in packaging/bundled.
    package: str  # The one of ours that needs it.
    debian: str  # The distribution's package, which is used if it is new enough.
    wheel_depends: str  # What the wheel needs of the system.
    wanted: str = ".*"  # The files of the wheel that are packed, as a verbose regular expression.

    @property
    def directory(self) -> Path:
        return PACKAGING / "bundled" / self.name

    @property
    def oldest(self) -> str:
        declared = " ".join((*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["viewer"]))
        return re.findall(rf"\b{self.name}>=([\d.]+)", declared)[0]

    def is_offered(self) -> bool:
        """Whether this machine's apt has a version that serves."""
        policy = output_of("apt-cache", "policy", self.debian, env=os.environ | {"LC_ALL": "C"})
        candidate = re.search(r"Candidate: (\d\S*)", policy)
        return bool(candidate) and not subprocess.call(["dpkg", "--compare-versions", candidate[1], "ge", self.oldest])

    def unpack(self, root: Path) -> None:
        for path in self._download():
            with zipfile.ZipFile(path) as wheel:
                names = [name for name in wheel.namelist() if re.fullmatch(self.wanted, name, re.VERBOSE)]
                wheel.extractall(root / SITE_PACKAGES, names)

    def _download(self) -> Iterable[Path]:
        """The wheels have Python's stable ABI, so those for 3.11 serve every later version."""
        pins, machine = self.directory / "requirements.txt", platform.machine()
        digest = hashlib.sha256(pins.read_bytes()).hexdigest()[:12]
        cache = CHECKOUT / f"build/wheels/{self.name}-{digest}-3.11-{machine}"
        if not cache.exists():
            draft = cache.with_name(f"{cache.name}.part")
            glibcs = ("2014", *(f"_2_{minor}" for minor in range(17, 35)))
            target = ("--python-version=3.11", *(f"--platform=manylinux{glibc}_{machine}" for glibc in glibcs))
            pinned = ("--only-binary=:all:", "--no-deps", "--require-hashes", "--requirement", pins)
            output_of(sys.executable, "-m", "pip", "download", *target, *pinned, "--dest", draft)
            draft.rename(cache)
        return cache.glob("*.whl")


LIBRARIES = (
    Library("av", "v4l2d", "python3-av", "libc6 (>= 2.28), libgcc-s1, libstdc++6, zlib1g"),
    Library(
        "PySide6-Essentials",
        "v4l2d-viewer",
        "python3-pyside6.qtwidgets",
        """libc6 (>= 2.34), libstdc++6, zlib1g, libzstd1, libglib2.0-0, libdbus-1-3, libegl1, libgl1, libfontconfig1,
        libfreetype6, libxkbcommon0, libxkbcommon-x11-0, libx11-xcb1, libxcb-cursor0, libxcb-icccm4, libxcb-image0,
        libxcb-keysyms1, libxcb-randr0, libxcb-render-util0, libxcb-shape0, libxcb-shm0, libxcb-sync1, libxcb-xfixes0,
        libxcb-xkb1, libwayland-client0, libwayland-cursor0""",
        wanted=r"""shiboken6/(?!include/|lib/).* | .*\.dist-info/.* | PySide6/(
            [^/]*\.py | support/.* | libpyside6\..* | Qt(Core|Gui|Widgets)\.abi3\.so
            | Qt/lib/lib(icu.* | Qt6(Core|Gui|Widgets|DBus|OpenGL|Svg|XcbQpa|WaylandClient|WlShellIntegration)\..*)
            | Qt/plugins/(platforms/libq(xcb|wayland.*|offscreen)\.so | imageformats/libq(jpeg|svg)\.so | iconengines/.*
                | platformthemes/libqxdg.* | platforminputcontexts/lib(compose|ibus).* | wayland-(shell|decoration).*)
        )""",
    ),
)


def output_of(*command: object, env: dict[str, str] | None = None) -> str:
    result = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, text=True, env=env)
    if result.returncode:
        sys.exit(f"This failed: {' '.join(result.args)}")
    return result.stdout.strip()


def copyright_file(root: Path, bundled: Iterable[Library]) -> str:
    """In Debian's machine-readable format. A bundled file that it does not list ends the build."""
    theirs = [(library.directory / "copyright").read_text() for library in bundled]
    patterns = " ".join(re.findall(r"^Files:(.*(?:\n .*)*)", "".join(theirs), re.MULTILINE)).split()
    for path in (root / SITE_PACKAGES).rglob("*"):
        if path.is_file() and not any(fnmatchcase(str(path.relative_to(root)), pattern) for pattern in patterns):
            sys.exit(
                f"No copyright file in packaging/bundled lists {path.relative_to(root)}. Add it, with its licence."
            )
    text = "\n".join([(PACKAGING / "copyright").read_text(), *theirs])
    names = " ".join(re.findall(r"^License: (.*)", text, re.MULTILINE)).replace(",", " ").split()
    for name in sorted(set(names) - {"and", "or"}):
        lines = (PACKAGING / "licenses" / name).read_text().splitlines()
        text += f"\nLicense: {name}\n" + "".join(f" {line or '.'}\n" for line in lines)
    return text
