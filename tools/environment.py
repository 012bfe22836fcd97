"""Make the environment for ./run if it is missing or stale, and print the exports that enter it.

It is a venv under .envs/: a layer that holds only what a DOLFINx 0.11 lacks, or else the pinned
wheels. The DOLFINx is this Python's, or that of environment.yml, made by the conda in argv[1].
"""

import compileall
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
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NoReturn

ROOT = Path(__file__).resolve().parents[1]
ENVS = ROOT / ".envs"
CONDA = ENVS / "conda"
DOLFINX = re.compile(r"(fenics_dolfinx|dolfinx_solver_real)-0\.11\.")
# DOLFINx is compiled against these, so a layer must not hide them behind other versions.
KEEP = re.compile(r"(numpy|mpi4py|petsc4py)-([^-]+)")
CHECKERS = ("mypy==", "ruff==")  # whose verdicts change from one version to the next
OTHER_PYTHON = re.compile(rf"/python3\.(?!{sys.version_info.minor}/)\d+/")
GET_DOLFINX = """Install micromamba, mamba or conda, and run this command again. Or activate
a DOLFINx 0.11 of your own, or use docker/Dockerfile. See docs/install.md."""

type Call = Callable[..., bool]


def say(message: str) -> None:
    print(f"run: {message}", file=sys.stderr, flush=True)


def fail(message: str) -> NoReturn:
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
        if not any(folder.is_relative_to(own.resolve()) for own in (ENVS, CONDA))
        and folder != Path.cwd()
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


def is_made(env: Path, inputs: str) -> bool:
    stamp = env / "stamp"
    return (env / "bin/python").exists() and stamp.exists() and stamp.read_text() == inputs


def make(env: Path, inputs: str, plan: str, build: Callable[[Call], None]) -> None:
    """Build it from nothing, since an interrupted install can leave packages half written."""
    # These would send pip to other places than the venv.
    unset = ("PYTHONPATH", "PIP_PREFIX", "PIP_ROOT", "PIP_TARGET")
    variables = {name: value for name, value in os.environ.items() if name not in unset}
    variables |= {"CONDA_ALWAYS_YES": "true", "MAMBA_ALWAYS_YES": "true"}

    def call(*command: str | Path) -> bool:
        # The child shares the lock, so that it stays held if only this process is killed.
        done = subprocess.run(command, stdout=sys.stderr, env=variables, pass_fds=[lock.fileno()])
        return done.returncode == 0

    ENVS.mkdir(exist_ok=True)
    with (ENVS / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            say("waiting for another set-up of this checkout")
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not is_made(env, inputs):
            say(plan)
            (env / "stamp").unlink(missing_ok=True)
            build(call)
            (env / "stamp").write_text(inputs)


def conda_prefix() -> Path:
    """conda's Python cannot compile under a path with a space or a quote in it."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    for prefix in CONDA, cache / f"apfem/conda-{zlib.crc32(bytes(ROOT)):08x}":
        if not re.search(r"""[\s'",\\]""", str(prefix)):
            return prefix
    fail(
        f"a conda environment cannot work under {ROOT} or {cache}, which have spaces or quotes.\n"
        "Move the checkout, set XDG_CACHE_HOME to a plain path, or set APFEM_WHEELS=1."
    )


def prepare_conda(conda: str) -> bool:
    """Whether the environment of environment.yml is there, once `conda` has had its turn."""
    recipe = ROOT / "environment.yml"
    inputs = f"{ROOT}\n{recipe.read_text('utf-8')}"
    if is_made(CONDA, inputs) or not conda:
        return is_made(CONDA, inputs)
    prefix = conda_prefix()

    def build(call: Call) -> None:
        for old in CONDA, prefix:
            old.unlink() if old.is_symlink() else shutil.rmtree(old, ignore_errors=True)
        if not call(conda, "env", "create", "--quiet", "--prefix", prefix, "--file", recipe):
            fail(
                f"{conda} failed; its reason is above. After a network or disk error, run this "
                "again.\nTo use an unofficial DOLFINx wheel instead, set APFEM_WHEELS=1."
            )
        if prefix != CONDA:
            CONDA.symlink_to(prefix)

    plan = f"no DOLFINx 0.11 in use; installing conda-forge's into {prefix} (a minute or two)"
    make(CONDA, inputs, plan, build)
    return True


def build_venv(env: Path, requirements: list[str], packages: list[Path], call: Call) -> None:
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
    compileall.compile_dir(ROOT / "apfem", quiet=2)  # as pip would: a run may not be allowed to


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


def prepare_venv(packages: list[Path], why_wheels: str) -> Path:
    pins = re.sub("#.*", "", (ROOT / "requirements.txt").read_text("utf-8")).split()
    if packages:
        dolfinx = next(package for package in packages if DOLFINX.match(package.name))
        env = ENVS / f"layer-{zlib.crc32(bytes(dolfinx.parent)):08x}"
        project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
        extras = project["optional-dependencies"]
        # In reverse, so that the copy that Python imports is the one that counts.
        kept = dict(m.groups() for package in packages[::-1] if (m := KEEP.match(package.stem)))
        requirements = [*project["dependencies"]]
        requirements += [x for name in ("ionosphere", "test", "dev") for x in extras[name]]
        requirements += [pin for pin in pins if pin.startswith(CHECKERS)]
        requirements += [f"{name}=={version}" for name, version in sorted(kept.items())]
        plan = f"using the DOLFINx in {dolfinx.parent}; adding what is missing to {env}"
    else:
        env, requirements = ENVS / "wheels", pins
        plan = f"{why_wheels}; installing the pinned wheels, with an unofficial DOLFINx, into {env}"

    # A venv cannot be moved, so its place is one of the inputs.
    inputs = "\n".join(map(str, [env, *requirements, *sorted(packages)]))
    if not is_made(env, inputs):
        if not packages:
            check_wheel_platform()
        check_compiler()
        make(env, inputs, plan, partial(build_venv, env, requirements, packages))
    return env


def main(conda: str) -> None:
    wants_wheels = os.environ.get("APFEM_WHEELS") == "1"
    packages = [] if wants_wheels else user_packages()
    path, ahead = os.get_exec_path(), list[Path]()
    if not (wants_wheels or packages) and prepare_conda(conda):
        prefix = CONDA.resolve()
        if Path(sys.prefix) != prefix:  # a layer is made by the Python that it lies over
            os.execv(prefix / "bin/python", [prefix / "bin/python", "-I", __file__, conda])
        ahead = [site_packages(prefix)]
        packages = sorted(ahead[0].glob("*.*-info"))
    # An environment that is not activated still has the mpirun and compiler that suit its DOLFINx.
    if packages and (scripts := sysconfig.get_path("scripts")) not in path:
        path.insert(0, scripts)
        os.environ["PATH"] = ":".join(path)
    why = "APFEM_WHEELS is set" if wants_wheels else "found no micromamba, mamba or conda"
    env = prepare_venv(packages, why)
    exports = {"VIRTUAL_ENV": str(env), "PATH": ":".join([str(env / "bin"), *path])}
    if packages:
        # mpi4py's wheel would seek MPI in the layer. The empty entry keeps the system's places.
        exports["MPI4PY_LIBMPI"] = os.environ.get("MPI4PY_LIBMPI", f"{sys.prefix}/lib:")
    # PYTHONPATH outranks a venv, and may hold another apfem or an older DOLFINx.
    if inherited := os.environ.get("PYTHONPATH"):
        exports["PYTHONPATH"] = ":".join(map(str, [ROOT, site_packages(env), *ahead, inherited]))
    print("export", *(f"{name}={shlex.quote(value)}" for name, value in exports.items()))


if __name__ == "__main__":
    try:
        main(sys.argv[1])
    except KeyboardInterrupt:
        say("interrupted; run the command again to finish the set-up")
        sys.exit(130)
    except OSError as error:
        fail(f"cannot set up in {ENVS}: {error}")
