"""The cache of compiled code, in a home folder that unlike nodes share."""

import errno
import fcntl
import os
import platform
import shlex
import sysconfig
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import python

from apfem.runtime import cache, compiler

X86 = (
    "processor\t: 0\nvendor_id\t: GenuineIntel\nmodel\t\t: 85\ncpu MHz\t: 800\nflags\t: fma avx2\n"
)
ARM = "processor\t: 0\nBogoMIPS\t: 50\nFeatures\t: fp asimd\nCPU part\t: 0xd0c\n"


@pytest.fixture
def home(tmp_path, monkeypatch):
    """An empty cache."""
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    monkeypatch.setattr(cache, "processor", cache.processor.__wrapped__)
    return tmp_path


@pytest.fixture
def node(home, monkeypatch):
    def processor(machine="x86_64", info=X86, libc="2.28", cc="true"):
        (home / "cpuinfo").write_text(info)
        monkeypatch.setattr(cache, "CPU_INFO", home / "cpuinfo")
        monkeypatch.setattr(platform, "machine", lambda: machine)
        monkeypatch.setattr(platform, "libc_ver", lambda: ("glibc", libc))
        monkeypatch.setenv("CC", cc)
        return cache.processor()

    return processor


@pytest.fixture
def square():
    return mesh.create_unit_square(MPI.COMM_SELF, 1, 1, mesh.CellType.quadrilateral)


def moment(square):
    form = ufl.SpatialCoordinate(square)[0] * ufl.dx
    return fem.assemble_scalar(compiler.form(MPI.COMM_SELF, form))


def test_unlike_nodes_have_their_own_code(node):
    nodes = [
        node(),
        node(info=X86.replace("avx2", "avx2 avx512f")),
        node(info=X86.replace("85", "143")),
        node(libc="2.39"),
        node(cc="true --another"),
        node("aarch64", ARM),
        node("aarch64", ARM.replace("asimd", "asimd sve")),
        node("aarch64", ARM.replace("0xd0c", "0xd40")),
        node(info=""),
        node("riscv64", ""),
    ]
    assert len({name for _, name in nodes}) == len(nodes)
    expected = [["-march=native"]] * 5 + [["-mcpu=native"]] * 3 + [[]] * 2
    assert [flags for flags, _ in nodes] == expected


def test_like_nodes_share_their_code(node):
    other = X86.replace("800", "3100").replace("fma avx2", "avx2 fma")
    assert node(info=f"{other}\n{other}") == node()


def test_a_compiler_that_does_not_know_the_processor_is_not_told_of_it(home, monkeypatch, square):
    real = shlex.join(shlex.split(sysconfig.get_config_var("CC")))
    (old := home / "cc").write_text(
        f'#!/bin/sh\ncase "$*" in *=native*) exit 1;; esac\nexec {real} "$@"\n'
    )
    old.chmod(0o700)
    monkeypatch.setenv("CC", str(old))
    assert moment(square) == pytest.approx(0.5)
    old.unlink()  # as on a node that has no compiler
    assert moment(square) == pytest.approx(0.5)


def test_a_home_that_may_not_hold_code_is_passed_over(tmp_path, monkeypatch):
    user = tmp_path / "home"
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(os, "statvfs", lambda p: SimpleNamespace(f_flag=os.ST_NOEXEC * (p == user)))
    assert cache._first_writable(user) == tmp_path / f"apfem-{os.getuid()}"


@pytest.mark.parametrize("lost", ["*.cached", "*.so", "*.c"])
def test_a_damaged_entry_is_built_again_without_locks(home, monkeypatch, square, lost):
    def refuse(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(fcntl, "flock", refuse)
    moment(square)
    (path,) = home.glob(f"*/{lost}")
    path.unlink()
    assert moment(square) == pytest.approx(0.5) and path.exists()


def test_a_library_that_is_cut_short_or_overwritten_is_built_again(tmp_path):
    code = "import apfem; print(round(apfem.solve(apfem.gallery.paper(6, 1e-9)).max, 6))"
    code += "; apfem.solve(apfem.gallery.paper(6, 1), 'standard')"
    first = python("-c", code, env={"XDG_CACHE_HOME": str(tmp_path)})
    kernels = next(tmp_path.glob("apfem/kernels*/*.so"))
    form = next(tmp_path.glob("apfem/*/libffcx*.so"))
    os.truncate(kernels, 5000)
    form.write_bytes(form.read_bytes()[:4096].ljust(form.stat().st_size, b"\0"))
    again = python("-c", code, env={"XDG_CACHE_HOME": str(tmp_path)}, ranks=2)
    assert again.returncode == 0 and again.stdout.count(first.stdout.strip()) == 2


def test_the_slower_of_two_builders_leaves_the_others_code_alone(home, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)  # as locks that are each node's own
    entry = home / "entry"

    def slow(draft):
        (draft / "code").write_text("slow")
        assert not entry.exists()
        cache.provide(entry, lambda other: (other / "code").write_text("quick"))

    cache.provide(entry, slow)
    assert (entry / "code").read_text() == "quick" and not list(home.glob("*.draft"))


def test_a_lock_that_is_never_released_is_not_waited_for_for_ever(home, monkeypatch, square):
    monkeypatch.setattr(cache, "PATIENCE", 0.1)
    with cache.exclusive("entry"):
        cache.provide(home / "entry", lambda draft: (draft / "code").touch())
    assert (home / "entry/code").exists()


def test_points_that_print_alike_have_their_own_code(home, square):
    x = ufl.SpatialCoordinate(square)
    for place in 0.25, 0.25 + 1e-10:
        compiled = compiler.expression(MPI.COMM_SELF, x[0] + x[1], np.full((1, 2), place))
        assert compiled.eval(square, np.zeros(1, np.int32)).item() == pytest.approx(
            2 * place, abs=1e-14
        )


UNLIKE = """
import apfem, fcntl, platform
from mpi4py import MPI
fcntl.flock = lambda *_: None
platform.libc_ver = lambda: ("glibc", MPI.COMM_WORLD.rank // 2)
solution = apfem.solve(apfem.gallery.paper(6, 1e-9))
assert solution.max > 0.5
"""


def test_ranks_on_unlike_nodes_with_locks_of_their_own_solve_together(tmp_path):
    run = python("-c", UNLIKE, ranks=3, env={"XDG_CACHE_HOME": str(tmp_path)})
    assert run.returncode == 0, run.stderr
    assert len(list(tmp_path.glob("apfem/kernels*/*.so"))) == 2
    assert not list(tmp_path.glob("apfem/*.draft"))
