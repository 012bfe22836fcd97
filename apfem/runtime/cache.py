"""The folder of compiled code, shared safely between ranks, runs and killed runs."""

import atexit
import fcntl
import functools
import os
import platform
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@functools.cache
def folder() -> Path:
    """The user's cache, or a private temporary folder where that cannot be written."""
    home = os.environ.get("HOME", "")
    user = Path(os.environ.get("XDG_CACHE_HOME") or f"{home}/.cache", "apfem")
    chosen = _first_writable(user)
    if chosen != user:
        os.environ.setdefault("MPLCONFIGDIR", str(chosen / "matplotlib"))
    # DOLFINx stops at a configuration folder that it may not even look into.
    if not os.access(f"{home}/.", os.X_OK):
        os.environ.setdefault("XDG_CONFIG_HOME", str(chosen))
    return chosen


def _first_writable(user: Path) -> Path:
    for candidate in (user, Path(tempfile.gettempdir(), f"apfem-{os.getuid()}")):
        with suppress(OSError):
            candidate.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Code is loaded from here, so a folder that another user planted will not do.
            if candidate == user or candidate.stat().st_uid == os.getuid():
                tempfile.TemporaryFile(dir=candidate).close()
                return candidate
    private = Path(tempfile.mkdtemp(prefix="apfem-"))
    atexit.register(shutil.rmtree, private, ignore_errors=True)
    return private


@functools.cache
def processor() -> tuple[list[str], str]:
    """Compiler flags for this processor, and a name that keeps its code from other processors."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as info:
        for line in info:
            if line.startswith("flags") and platform.machine() == "x86_64":
                return ["-march=native"], " ".join(sorted(line.split()))
    return [], platform.machine()


@contextmanager
def exclusive(name: str) -> Iterator[bool]:
    """Wait for sole use of a name, and say whether the file system could grant it.

    The lock dies with its process, and waiting ranks sleep where an MPI barrier would spin.
    """
    with (folder() / f"{name}.lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            granted = True
        except OSError:
            granted = False
        yield granted
