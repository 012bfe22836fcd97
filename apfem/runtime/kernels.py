"""Call C files, which are built on first use by the compiler that FFCx needs anyway.

Those of a folder are joined into one, in the order of their names.
"""

import functools
import hashlib
import importlib.util
import re
import sysconfig
from pathlib import Path
from types import ModuleType
from typing import Any

import cffi
import numpy as np

from apfem.errors import SolveError
from apfem.runtime import cache, clock

C_TYPES = {np.dtype(float): "double[]", np.dtype(np.int32): "int32_t[]"}
FLAGS = ["-O3", "-g0", "-fno-math-errno"]


class Kernels:
    """The C files of one folder. Python can call their `void` functions, and fill their structs."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def call(self, name: str, *arguments: Any) -> None:
        """Contiguous arrays go as pointers, and None as a null pointer."""
        getattr(self._module.lib, name)(*self._converted(arguments))

    def struct(self, name: str, *fields: Any) -> Any:
        """A pointer to a struct, valid for as long as the caller keeps the arrays in it."""
        return self._module.ffi.new(f"{name} *", self._converted(fields))

    def pointer(self, c_type: str, address: int) -> Any:
        return self._module.ffi.cast(f"{c_type} *", address)

    def _converted(self, values: tuple[Any, ...]) -> list[Any]:
        ffi = self._module.ffi
        given = [ffi.NULL if x is None else x for x in values]
        pointer = ffi.from_buffer
        return [pointer(C_TYPES[x.dtype], x) if isinstance(x, np.ndarray) else x for x in given]

    @functools.cached_property
    def _module(self) -> ModuleType:
        files = sorted(self._folder.glob("*.c"))
        source = "".join(file.read_text(encoding="utf-8") for file in files)
        digest = hashlib.sha256(str([source, FLAGS, cache.processor()]).encode()).hexdigest()
        name = f"kernels_{digest[:16]}"
        folder = cache.folder() / name
        path = folder / (name + sysconfig.get_config_var("EXT_SUFFIX"))
        cache.provide(folder, lambda draft: _build(name, source, draft))
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec and spec.loader
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module


def _build(name: str, source: str, folder: Path) -> None:
    types = re.findall(r"^typedef (?:struct \{.*?\} \w+|void .*?);", source, re.M | re.S)
    functions = re.findall(r"^(void .*?\)) \{", source, re.M | re.S)
    ffi = cffi.FFI()
    ffi.cdef("\n".join([*types, *(f"{function};" for function in functions)]))
    ffi.set_source(name, source, extra_compile_args=FLAGS + cache.processor()[0])
    try:
        with clock.phase("compile"):
            ffi.compile(str(folder))
    except cffi.VerificationError as error:
        raise SolveError(f"the C kernels could not be compiled: {error}") from error
