"""./run in a copy of the checkout, with real venvs and a pip that only logs its arguments."""

import os
import shutil
import signal
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SET_UP = "tools/environment.py"

# Loaded by the user's Python at start-up.
STUBS = """
import os, platform, subprocess

def run(command, real=subprocess.run, **options):
    if "venv" in command:
        return real([*command, "--without-pip"], **options)
    if "create" in command:
        return real(command, **options)
    script = 'echo "$*" >> "$PIP_CALLS"; echo chatter; eval "$PIP_DOES"'
    return real(["/bin/sh", "-c", script, "pip", *command], **options)

subprocess.run = run
platform.machine = lambda: os.environ.get("MACHINE", "x86_64")
platform.libc_ver = lambda: ("glibc", os.environ.get("GLIBC", "2.34"))
"""

CONDA = """#!{python}
import os, pathlib, shutil, sys, venv

with open("{home}/conda.log", "a") as log:
    print(*sys.argv, file=log)
prefix = pathlib.Path(sys.argv[sys.argv.index("--prefix") + 1])
venv.create(prefix, symlinks=True)
site = next(prefix.glob("lib/python3*/site-packages"))
for source in ["{site}", "{home}/channel"][: 1 + ("--file" in sys.argv)]:
    shutil.copytree(source, site, dirs_exist_ok=True)
sys.exit(int(os.environ.get("CONDA_STATUS", 0)))
"""


def write(path, text=""):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)


class Machine:
    """A checkout, a user's venv without DOLFINx, and a PATH that holds little else."""

    def __init__(self, home):
        self.home = home
        self.checkout = home / "a checkout's folder"
        for name in ("run", "pyproject.toml", "requirements.txt", "environment.yml"):
            write(self.checkout / name, (ROOT / name).read_text())
        write(self.checkout / SET_UP, (ROOT / SET_UP).read_text())
        write(self.checkout / "apfem/__init__.py")
        write(self.checkout / "apfem/cli.py", "def main():\n    print(__file__)\n    return 2\n")

        self.user = home / "user"
        venv.create(self.user, symlinks=True)
        self.site = next(self.user.glob("lib/python3*/site-packages"))
        write(self.site / "stubs.py", STUBS)
        write(self.site / "stubs.pth", "import stubs\n")

        self.bin = home / "bin"
        write(self.bin / "cc")
        for tool in (
            "dirname",
            "readlink",
            "cat",
            "printenv",
            "sh",
            "sleep",
            "true",
            "mkdir",
            "ln",
        ):
            (self.bin / tool).symlink_to(shutil.which(tool))
        self.variables = {
            "HOME": str(home),
            "PATH": f"{self.user / 'bin'}:{self.bin}",
            "LD_LIBRARY_PATH": os.environ.get("LD_LIBRARY_PATH", ""),
            "CC": "cc",
            "PIP_CALLS": str(home / "pip.log"),
        }

    def add_dolfinx(self, folder=None, version="0.11.0"):
        for name, release in {"fenics_dolfinx": version, "petsc4py": "3.25.1"}.items():
            write((folder or self.site) / f"{name}-{release}.dist-info/METADATA", f"Name: {name}")
            write((folder or self.site) / f"{name.removeprefix('fenics_')}.py")

    def add_conda(self, name):
        """It makes a venv with the stubs, and with a DOLFINx if it is given environment.yml."""
        self.add_dolfinx(self.home / "channel")
        write(self.bin / name, CONDA.format(python=sys.executable, home=self.home, site=self.site))

    def start(self, *command, **variables):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        return subprocess.Popen(
            [self.checkout / "run", *command],
            cwd=self.home,
            env=self.variables | variables,
            text=True,
            start_new_session=True,
            **pipes,
        )

    def run(self, *command, stdin="", **variables):
        process = self.start(*command, **variables)
        out, err = process.communicate(stdin, timeout=60)
        return subprocess.CompletedProcess(command, process.returncode, out.strip(), err)

    @property
    def installs(self):
        log = self.home / "pip.log"
        return log.read_text().splitlines() if log.exists() else []


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path.resolve())


def test_first_call_installs_the_pins_and_later_calls_are_silent(machine):
    first = machine.run("sh", "-c", 'cat; pwd -P; echo "$1"; exit 7', "sh", "a  b", stdin="in\n")
    assert (first.returncode, first.stdout) == (7, f"in\n{machine.home}\na  b")
    assert "no micromamba, mamba or conda; installing the pinned" in first.stderr.splitlines()[0]

    second = machine.run("apfem")
    assert (second.returncode, second.stderr) == (2, "")
    assert second.stdout == str(machine.checkout / "apfem/cli.py")
    (install,) = machine.installs
    assert "dolfinx-solver-real==0.11" in install


WHERE = "python", "-c", "import dolfinx; print(dolfinx.__file__)"


@pytest.mark.parametrize(
    ("tool", "is_plain", "has_python"),
    [("micromamba", True, False), ("mamba", False, True), ("conda", True, True)],
)
def test_conda_forge_comes_before_the_wheels(machine, tool, is_plain, has_python):
    machine.add_conda(tool)
    if is_plain:
        machine.checkout = machine.checkout.rename(machine.home / "plain")
    if not has_python:
        machine.variables["PATH"] = str(machine.bin)
    failed = machine.run("true", CONDA_STATUS="1")
    assert failed.returncode == 1 and not machine.installs
    assert machine.run(*WHERE).stdout.startswith(
        str(machine.checkout / ".envs/conda" if is_plain else machine.home / ".cache/apfem")
    )
    (install,) = machine.installs
    assert "dolfinx-solver" not in install
    calls = (machine.home / "conda.log").read_text()
    assert calls.endswith(f"--file {machine.checkout / 'environment.yml'}\n")

    (machine.bin / tool).unlink()
    again = machine.run(machine.checkout / "run", *WHERE)
    assert (again.returncode, again.stderr) == (0, "")


def test_a_new_recipe_is_installed_but_wheels_or_an_active_dolfinx_need_no_conda(machine):
    machine.add_conda("micromamba")
    machine.run("true", APFEM_WHEELS="1")
    machine.run("true", PYTHONPATH=str(machine.home / "channel"))
    assert not (machine.home / "conda.log").exists()
    for recipe in ("one", "one", "another"):
        write(machine.checkout / "environment.yml", recipe)
        assert machine.run(*WHERE).returncode == 0
    assert len((machine.home / "conda.log").read_text().splitlines()) == 2


def test_the_recipe_has_the_bounds_of_the_package():
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    recipe = (ROOT / "environment.yml").read_text().replace("matplotlib-base", "matplotlib")
    assert {x for x in needed if ">=" in x} == {x for x in recipe.split() if ">=" in x}


def test_new_pins_and_a_moved_checkout_install_again(machine):
    machine.run("true")
    write(machine.checkout / "requirements.txt", "# a comment\nnumpy==9.9\n")
    machine.run("true")
    assert machine.installs[-1].endswith(":all: numpy==9.9")

    machine.checkout = machine.checkout.rename(machine.home / "moved")
    assert machine.run("apfem").stdout == str(machine.home / "moved/apfem/cli.py")
    assert len(machine.installs) == 3


@pytest.mark.parametrize(
    ("accident", "status", "message"),
    [("exit 1", 1, "pip failed"), ("kill -KILL 0", -signal.SIGKILL, "installing")],
)
def test_unfinished_install_is_finished_by_the_next_call(machine, accident, status, message):
    broken = machine.run("printenv", "HOME", PIP_DOES=accident)
    assert (broken.returncode, broken.stdout) == (status, "")
    assert message in broken.stderr
    assert machine.run("true").returncode == 0
    assert len(machine.installs) == 2


def test_simultaneous_calls_install_once(machine):
    processes = [machine.start("apfem", PIP_DOES="sleep 0.5") for _ in range(3)]
    outputs = {process.communicate(timeout=60)[0].strip() for process in processes}
    assert outputs == {str(machine.checkout / "apfem/cli.py")}
    assert len(machine.installs) == 1


@pytest.mark.parametrize("on_pythonpath", [False, True])
def test_existing_dolfinx_is_used_and_left_as_it_is(machine, on_pythonpath):
    folder = machine.home / "dist-packages" if on_pythonpath else machine.site
    if on_pythonpath:
        machine.variables["PYTHONPATH"] = f"{folder}:"
    machine.add_dolfinx(folder)
    write(machine.site / "numpy-2.1.3.dist-info/METADATA", "Name: numpy")
    write(folder / "apfem/__init__.py")

    def files():
        return {path for path in machine.user.rglob("*") if "__pycache__" not in path.parts}

    before = files()
    code = "import apfem, dolfinx; print(apfem.__path__[0]); print(dolfinx.__file__)"
    nested = machine.run(machine.checkout / "run", "python", "-c", code)
    assert nested.stdout == f"{machine.checkout / 'apfem'}\n{folder / 'dolfinx.py'}"
    assert files() == before
    (install,) = machine.installs
    assert "numpy==2.1.3 petsc4py==3.25.1" in install
    assert "dolfinx-solver" not in install


def test_layer_finds_the_mpi_of_an_environment_that_is_not_activated(machine):
    machine.add_dolfinx()
    write(machine.user / "bin/mpirun", "#!/bin/sh\necho $MPI4PY_LIBMPI\n")
    python = str(machine.user / "bin/python")
    result = machine.run("mpirun", PATH=str(machine.bin), APFEM_PYTHON=python)
    assert result.stdout == f"{machine.user}/lib:"


def test_users_pytest_runs_inside_the_layer(machine):
    machine.add_dolfinx()
    write(machine.site / "pytest.py", "import sys\ndef main():\n    print(sys.prefix)\n")
    write(machine.site / "pytest-9.dist-info/METADATA", "Name: pytest")
    write(
        machine.site / "pytest-9.dist-info/entry_points.txt",
        "[console_scripts]\npytest=pytest:main",
    )
    assert Path(machine.run("pytest").stdout).parent == machine.checkout / ".envs"


@pytest.mark.parametrize(
    ("folder", "version", "variables"),
    [
        ("packages", "0.10.0", {}),
        ("python3.11/site-packages", "0.11.0", {}),
        ("packages", "0.11.0", {"APFEM_WHEELS": "1"}),
    ],
)
def test_unsuitable_or_unwanted_dolfinx_gives_way_to_the_wheels(
    machine, folder, version, variables
):
    machine.add_dolfinx(machine.home / folder, version)
    path = machine.run("printenv", "PYTHONPATH", PYTHONPATH=str(machine.home / folder), **variables)
    assert "dolfinx-solver-real" in machine.installs[0]
    assert path.stdout.index(".envs/wheels") < path.stdout.index(str(machine.home / folder))


@pytest.mark.parametrize("source", ["name", "pyenv", "uv", "conda"])
def test_newer_python_is_found_behind_an_old_default(machine, source):
    python = {
        "name": machine.bin / "python3.13",
        "pyenv": machine.home / ".pyenv/versions/3.12.4/bin/python3",
        "uv": machine.home / "managed/python3",
        "conda": machine.home / "forge/envs/new/bin/python3",
    }[source]
    write(python, f'#!/bin/sh\nexec "{machine.user}/bin/python" "$@"\n')
    write(machine.bin / "python3", "#!/bin/sh\nexit 1\n")
    write(machine.bin / "uv", '#!/bin/sh\necho "$HOME/managed/python3"\n')
    write(machine.bin / "conda", '#!/bin/sh\necho "$HOME/forge"\n')
    result = machine.run("printenv", "VIRTUAL_ENV", PATH=str(machine.bin), APFEM_WHEELS="1")
    assert result.stdout == str(machine.checkout / ".envs/wheels")


@pytest.mark.parametrize(
    ("variables", "advice"),
    [
        ({"MACHINE": "aarch64"}, "Install micromamba"),
        ({"GLIBC": "2.28"}, "glibc 2.34 or newer"),
        ({"CC": "absent-cc -O2"}, "'absent-cc' is missing"),
        ({"APFEM_PYTHON": "absent-python"}, "APFEM_PYTHON=absent-python"),
    ],
)
def test_missing_prerequisite_is_explained_before_any_install(machine, variables, advice):
    result = machine.run("true", **variables)
    assert (result.returncode, result.stdout, machine.installs) == (1, "", [])
    assert advice in result.stderr


def test_no_python_is_explained(machine):
    result = machine.run("true", PATH=str(machine.bin))
    assert result.returncode == 1
    assert "pyenv install 3.12" in result.stderr


def test_one_thread_unless_the_user_says_otherwise(machine):
    command = ("sh", "-c", "echo $OMP_NUM_THREADS $OPENBLAS_NUM_THREADS $MKL_NUM_THREADS")
    assert machine.run(*command).stdout == "1 1 1"
    assert machine.run(*command, OMP_NUM_THREADS="4", MKL_NUM_THREADS="2").stdout == "4 4 2"


def test_no_command_prints_the_usage(machine):
    result = machine.run()
    assert (result.returncode, machine.installs) == (2, [])
    assert result.stderr.startswith("usage:")
