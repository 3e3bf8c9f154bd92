"""Packs sdk/python and the C library into a wheel, and prints its name. scripts/release runs it.

    python3 scripts/make_wheel.py VERSION SECONDS LIBRARY LICENCES OUT

VERSION is the release's, and SECONDS its time since 1970. It needs only the standard library, so that a release
fetches no build back end, and its bytes depend on none.
"""

from __future__ import annotations

import base64
import hashlib
import platform
import re
import subprocess
import sys
import sysconfig
import time
import zipfile
from pathlib import Path

PACKAGE = Path(__file__).resolve().parent.parent / "sdk/python"
METADATA = """\
Metadata-Version: 2.1
Name: pawpaw
Version: {version}
Summary: Federated analytics: a device that answers SQL privately, and an analyst's client
Classifier: Typing :: Typed
Requires-Python: >=3.9
Provides-Extra: pandas
Requires-Dist: pandas; extra == "pandas"
Description-Content-Type: text/markdown

{readme}"""
# The parts of glibc that a manylinux wheel may assume.
GLIBC = {"libc.so.6", "libdl.so.2", "libm.so.6", "libpthread.so.0", "libresolv.so.2", "librt.so.1"}


def pep440(version: str) -> str:
    """Spells a version as Python does. Any pre-release comes before its release.

    >>> [pep440(v) for v in ("v1.2.3", "v1.2.3-rc.1", "v1.2.3-beta2+dirty", "v0.1.0-dev.g0a1b+dirty", "v1.2.3-Try-07")]
    ['1.2.3', '1.2.3rc1', '1.2.3b2+dirty', '0.1.0.dev0+g0a1b.dirty', '1.2.3.dev0+try.7']
    """
    numbers, pre, build = re.findall(r"^v(\d+\.\d+\.\d+)([^+]*)(.*)", version.lower())[0]
    public = ".".join(str(int(number)) for number in numbers.split("."))
    if stage := re.fullmatch(r"-(alpha|beta|rc)\.?(\d*)", pre):
        public, pre = public + {"alpha": "a", "beta": "b", "rc": "rc"}[stage[1]] + str(int(stage[2] or 0)), ""
    elif pre:
        public, pre = public + ".dev0", re.sub(r"^-dev\b", "", pre)
    local = ".".join(str(int(word)) if word.isdigit() else word for word in re.findall(r"[a-z0-9]+", pre + build))
    return f"{public}+{local}" if local else public


def linux_tag(headers: str) -> str:
    """Names the oldest glibc that has all that the library needs, from what `objdump -p` prints.

    >>> linux_tag("NEEDED libc.so.6 GLIBC_2.2.5 GLIBC_2.34 GLIBC_2.4"), linux_tag("NEEDED libc.so.6 GLIBC_2.3.2")
    ('manylinux_2_34', 'manylinux_2_17')
    >>> linux_tag("NEEDED libc.musl-x86_64.so.1"), linux_tag("NEEDED libc.so.6 GLIBC_2.34 GLIBC_PRIVATE")
    ('linux', 'linux')
    """
    versions = re.findall(r"\bGLIBC_(\S+)", headers.replace("GLIBC_ABI_DT_RELR", "GLIBC_2.36"))
    needed = {name for name in re.findall(r"NEEDED\s+(\S+)", headers) if not name.startswith("ld-linux")}
    if not versions or not needed <= GLIBC or not all(version.startswith("2.") for version in versions):
        return "linux"
    # Installers know no older tag on ARM.
    return f"manylinux_2_{max(17, *(int(version.split('.')[1]) for version in versions))}"


def platform_tag(library: Path) -> str:
    if sys.platform == "darwin":
        return f"macosx_{platform.mac_ver()[0].split('.')[0]}_0_{platform.machine()}"
    system, _, machine = re.sub(r"[-.]", "_", sysconfig.get_platform()).partition("_")
    if system == "linux":
        system = linux_tag(subprocess.run(["objdump", "-p", library], check=True, stdout=subprocess.PIPE, text=True).stdout)
    return f"{system}_{machine}"


def build(version: str, seconds: int, library: Path, licences: Path, out: Path) -> str:
    tag, info, source = "py3-none-" + platform_tag(library), f"pawpaw-{version}.dist-info", PACKAGE / "src/pawpaw"
    files = {f"pawpaw/{path.name}": path.read_bytes() for path in [*sorted(source.glob("*.py")), source / "py.typed", library]}
    for path in sorted(filter(Path.is_file, licences.rglob("*"))):
        files[f"{info}/licenses/{path.relative_to(licences).as_posix()}"] = path.read_bytes()
    files[f"{info}/METADATA"] = METADATA.format(version=version, readme=(PACKAGE / "README.md").read_text("utf-8")).encode()
    files[f"{info}/WHEEL"] = f"Wheel-Version: 1.0\nGenerator: pawpaw\nRoot-Is-Purelib: false\nTag: {tag}\n".encode()
    record = ""
    for name, content in files.items():
        digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).decode().rstrip("=")
        record += f"{name},sha256={digest},{len(content)}\n"
    files[f"{info}/RECORD"] = f"{record}{info}/RECORD,,\n".encode()

    wheel = f"pawpaw-{version}-{tag}.whl"
    with zipfile.ZipFile(out / wheel, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name, time.gmtime(seconds)[:6])
            entry.external_attr = (0o100755 if name == f"pawpaw/{library.name}" else 0o100644) << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return wheel


if __name__ == "__main__":
    print(build(pep440(sys.argv[1]), int(sys.argv[2]), *map(Path, sys.argv[3:])))
