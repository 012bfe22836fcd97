"""Make the environment for ./run if it is missing or stale, and print the exports that enter it.

With a DOLFINx 0.11 in this Python, the environment is a layer over it that holds only what is
missing. Otherwise it holds the pinned wheels. Either way it is a venv under .envs/.
"""

import fcntl
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import zlib
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVS = ROOT / ".envs"
DOLFINX = re.compile(r"(fenics_dolfinx|dolfinx_solver_real)-0\.11\.")
# DOLFINx is compiled against these, so a layer must not hide them behind other versions.
KEEP = re.compile(r"(numpy|mpi4py|petsc4py)-([^-]+)")
OTHER_PYTHON = re.compile(rf"/python3\.(?!{sys.version_info.minor}/)\d+/")
GET_DOLFINX = """Get DOLFINx 0.11 in one of these ways, activate it and run this command again:
  conda create -n apfem -c conda-forge python=3.12 fenics-dolfinx=0.11 mpich
  spack install py-fenics-dolfinx@0.11 +petsc4py ^petsc+mumps ^python@3.12:
or use docker/Dockerfile. See docs/install.md."""


def say(message: str) -> None:
    print(f"run: {message}", file=sys.stderr, flush=True)


def fail(message: str) -> None:
    say(message)
    sys.exit(1)


def user_packages() -> list[Path]:
    """The metadata folders of the user's packages, in import order; none without DOLFINx 0.11.

    Their names give the versions, which saves importing DOLFINx and starting MPI on every call.
    """
    folders = dict.fromkeys(Path(entry).resolve() for entry in sys.path)
    packages = [
        package
        for folder in folders
        if not folder.is_relative_to(ENVS.resolve()) and folder != Path.cwd()
        for package in sorted(folder.glob("*.*-info"))
        if not OTHER_PYTHON.search(str(package))
    ]
    usable = any(DOLFINX.match(package.name) for package in packages) and find_spec("petsc4py")
    return packages if usable else []


def check_wheel_platform() -> None:
    libc, version = platform.libc_ver()
    recent = libc == "glibc" and tuple(map(int, version.split(".")[:2])) >= (2, 34)
    if not (recent and platform.machine() == "x86_64"):
        here = f"{platform.system()} {platform.machine()} {libc} {version}".strip()
        fail(
            "found no DOLFINx 0.11, and its wheel needs Linux x86_64 with glibc 2.34 or newer;\n"
            f"this is {here}.\n{GET_DOLFINX}"
        )


def check_compiler() -> None:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))[0]
    if not shutil.which(compiler):
        fail(
            f"DOLFINx compiles forms as it runs, and the C compiler '{compiler}' is missing.\n"
            "Install one (apt install gcc, dnf install gcc, xcode-select --install,\n"
            "conda install c-compiler), or name yours with CC."
        )
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        fail(
            f"DOLFINx compiles forms as it runs, and {sys.executable} has no Python.h.\n"
            "Install its headers (apt install python3-dev, dnf install python3-devel)."
        )


def site_packages(env: Path) -> Path:
    return next(env.glob("lib/python3*/site-packages"))


def build(env: Path, requirements: list[str], packages: list[Path], lock: int) -> None:
    """Make the venv from nothing: an interrupted pip can leave packages half written."""
    # These would send pip to other places than the venv.
    unset = ("PYTHONPATH", "PIP_PREFIX", "PIP_ROOT", "PIP_TARGET")
    variables = {name: value for name, value in os.environ.items() if name not in unset}

    def call(*command: str | Path) -> bool:
        # The child shares the lock, so that it stays held if only this process is killed.
        done = subprocess.run(command, stdout=sys.stderr, env=variables, pass_fds=[lock])
        return done.returncode == 0

    # sys.executable may lie in the venv that is about to go.
    if not call(sys._base_executable, "-Im", "venv", "--clear", env):
        fail("could not make a venv. On Debian and Ubuntu: apt install python3-venv.")

    folders = dict.fromkeys(str(package.parent) for package in packages)
    paths = [str(ROOT), *(f"import site; site.addsitedir({folder!a})" for folder in folders)]
    (site_packages(env) / "apfem.pth").write_text("\n".join(paths) + "\n")

    pip = [env / "bin/python", "-Im", "pip", "--disable-pip-version-check", "install", "--no-user"]
    options = ["--prefer-binary"] if packages else ["--only-binary=:all:"]
    if not call(*pip, "--quiet", *options, *requirements):
        fail(
            "pip failed; its reason is above. After a network or disk error, run this again.\n"
            "If a package has no wheel for this Python, set APFEM_PYTHON to a Python 3.12.\n"
            + ("To leave your DOLFINx aside, set APFEM_WHEELS=1." if packages else GET_DOLFINX)
        )
    write_launchers(env)


def write_launchers(env: Path) -> None:
    """Add `apfem`, and the tools whose copies in the user's environment would miss the layer."""
    from importlib.metadata import entry_points  # slow to import, and needed only here

    scripts = {script.name: script.value for script in entry_points(group="console_scripts")}
    launchers = {name: scripts[name] for name in ("pytest", "mypy") if name in scripts}
    for name, target in (launchers | {"apfem": "apfem.cli:main"}).items():
        module, function = target.split(":")
        launcher = env / "bin" / name
        if not launcher.exists():
            launcher.write_text(
                f"#!/usr/bin/env python\nfrom {module} import {function}\n"
                f"if __name__ == '__main__':\n    raise SystemExit({function}())\n"
            )
            launcher.chmod(0o755)


def prepare(packages: list[Path]) -> Path:
    """The environment, built unless its stamp says that it was finished from the same inputs."""
    if packages:
        dolfinx = next(package for package in packages if DOLFINX.match(package.name))
        env = ENVS / f"layer-{zlib.crc32(bytes(dolfinx.parent)):08x}"
        project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
        extras = project["optional-dependencies"]
        # In reverse, so that the copy that Python imports is the one that counts.
        kept = dict(m.groups() for package in packages[::-1] if (m := KEEP.match(package.stem)))
        requirements = [*project["dependencies"], *extras["test"], *extras["dev"]]
        requirements += [f"{name}=={version}" for name, version in sorted(kept.items())]
        plan = f"using the DOLFINx in {dolfinx.parent}; adding what is missing to {env}"
    else:
        env = ENVS / "wheels"
        requirements = re.sub("#.*", "", (ROOT / "requirements.txt").read_text("utf-8")).split()
        plan = f"no DOLFINx 0.11 in use; installing the pinned wheels into {env} (a minute or two)"

    # A venv cannot be moved, so its place is one of the inputs.
    inputs = "\n".join(map(str, [env, *requirements, *sorted(packages)]))
    stamp = env / "stamp"

    def ready() -> bool:
        return (env / "bin/python").exists() and stamp.exists() and stamp.read_text() == inputs

    if ready():
        return env
    if not packages:
        check_wheel_platform()
    check_compiler()
    ENVS.mkdir(exist_ok=True)
    with (ENVS / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            say("waiting for another set-up of this checkout")
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not ready():
            say(plan)
            stamp.unlink(missing_ok=True)
            build(env, requirements, packages, lock.fileno())
            stamp.write_text(inputs)
    return env


def main() -> None:
    packages = [] if os.environ.get("APFEM_WHEELS") == "1" else user_packages()
    env = prepare(packages)
    exports = {"VIRTUAL_ENV": str(env)}
    path = os.get_exec_path()
    if packages:
        # An environment that is not activated still has the mpirun that suits its DOLFINx.
        if (scripts := sysconfig.get_path("scripts")) not in path:
            path.insert(0, scripts)
        # mpi4py's wheel would seek MPI in the layer. The empty entry keeps the system's places.
        exports["MPI4PY_LIBMPI"] = os.environ.get("MPI4PY_LIBMPI", f"{sys.prefix}/lib:")
    exports["PATH"] = ":".join([str(env / "bin"), *path])
    # PYTHONPATH outranks a venv, and may hold another apfem or an older DOLFINx.
    if inherited := os.environ.get("PYTHONPATH"):
        exports["PYTHONPATH"] = f"{ROOT}:{site_packages(env)}:{inherited}"
    print("export", *(f"{name}={shlex.quote(value)}" for name, value in exports.items()))


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        say("interrupted; run the command again to finish the set-up")
        sys.exit(130)
    except OSError as error:
        fail(f"cannot set up in {ENVS}: {error}")
