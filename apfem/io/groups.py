"""The groups and variables of a NetCDF or HDF5 file, as they are stored."""

import gc
import math
import warnings
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from apfem.errors import InputError
from apfem.io.ownership import head_of

CLASSIC, CDF5, HDF5 = (b"CDF\x01", b"CDF\x02"), b"CDF\x05", b"\x89HDF"
DAMAGE = (OSError, ValueError, TypeError, LookupError, RuntimeError, AttributeError, OverflowError)


class Variable:
    """It can be read for as long as its file is open."""

    def __init__(self, stored: Any, dtype: np.dtype) -> None:
        self._stored, self.dtype = stored, dtype
        self.dims: tuple[str, ...] = stored.dimensions
        self.shape: tuple[int, ...] = stored.shape

    def attribute(self, name: str) -> Any:
        """`None` if there is none."""
        value = getattr(self._stored, name, None)
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    @property
    def dataset_fill(self) -> Any:
        """What HDF5 itself gives for a value that was never written, if anything is set."""
        return getattr(self._stored, "get_fill_value", lambda: None)()

    def part(self, index: Any) -> np.ndarray:
        return np.array(self._stored[index], self.dtype.newbyteorder("="))

    @property
    def values(self) -> np.ndarray:
        return self.part(...)


class Group(NamedTuple):
    variables: dict[str, Variable]
    groups: dict[str, "Group"]

    def walk(self, path: str = "") -> Iterator[tuple[str, "Group"]]:
        """This group and all within it, each with a path such as a/b."""
        yield path, self
        for name, group in self.groups.items():
            yield from group.walk(f"{path}/{name}".lstrip("/"))


@contextmanager
def opened(path: Path) -> Iterator[Group]:
    """The file's root, with nothing read yet."""
    if not (head := head_of(path, 8)).startswith((*CLASSIC, CDF5, HDF5)):
        fault = "it is not a NetCDF file" if path.exists() else "no such file; check its name"
        raise InputError(f"{path}: {fault}")
    # The NetCDF library reads a classic file that was cut short as zeros, and SciPy refuses it.
    opener = _by_scipy if head.startswith(CLASSIC) else _by_netcdf4
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        try:
            with opener(path) as root:
                if head.startswith(CDF5) and _size(root) > path.stat().st_size:
                    raise OSError("it is shorter than its data")
                yield root
            return
        except InputError:
            raise
        except MemoryError:
            fault = "it does not fit the memory; cut the file down"
        except DAMAGE as error:
            fault = f"this NetCDF file cannot be read, and may be truncated or damaged ({error})"
        gc.collect()  # of a file that SciPy left half open, and would warn of
    raise InputError(f"{path}: {fault}")


@contextmanager
def _by_scipy(path: Path) -> Iterator[Group]:
    with scipy.io.netcdf_file(path, mmap=True) as file:
        yield Group({name: Variable(x, x.data.dtype) for name, x in file.variables.items()}, {})


@contextmanager
def _by_netcdf4(path: Path) -> Iterator[Group]:
    import netCDF4  # which is slow to load

    def group_of(stored: Any) -> Group:
        variables = {}
        for name, x in stored.variables.items():
            is_ragged = isinstance(x.datatype, netCDF4.VLType) and x.dtype is not str
            variables[name] = Variable(x, np.dtype(object if is_ragged else x.dtype))
        return Group(variables, {name: group_of(x) for name, x in stored.groups.items()})

    # The library takes a backslash in a folder's name for a slash, and warns of every variable
    # whose type it does not know, used or not.
    with chdir(path.parent), warnings.catch_warnings(action="ignore", category=UserWarning):
        file = netCDF4.Dataset(path.name)
    with file:
        file.set_auto_maskandscale(False)
        yield group_of(file)


def _size(group: Group) -> int:
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in group.variables.values())
