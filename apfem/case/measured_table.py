"""The rows of one `[[fit.data]]`."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import scipy

from apfem.case.case import Case
from apfem.case.fit_keys import DataKeys
from apfem.case.formula import Formula, Tree, parse
from apfem.case.operations import ON_NUMBERS
from apfem.errors import InputError, OptionWarning, suggestion, under
from apfem.geometry.domain import Expr
from apfem.io.format import Arrays, read_table
from apfem.runtime.parallel import on_root, sharing_errors

MOST_ROWS = 100_000
ON_ARRAYS: dict[str, Any] = ON_NUMBERS | {"where": np.where, "erf": lambda x: scipy.special.erf(x)}


class MeasuredTable:
    """Its keys are expressions of its columns, and of the case's parameters as they then are.

    `places` are the keys of the position, and `numbers` counts the file's rows from 1.
    """

    def __init__(self, key: str, keys: DataKeys, case: Case) -> None:
        self.key = key
        self._case = case
        self._data = data = case.sources.read(f"{key}.file", keys.file, read_table)
        with under(key):
            if isinstance(data, Arrays):
                data.enter(keys.group or "")
                data.select(keys.select)
            elif keys.group or keys.select:
                raise InputError(f"group and select need a NetCDF file, not {data.path.name}")
        position = keys.position if isinstance(keys.position, dict) else enumerate(keys.position)
        self.places = {f"position.{name}": text for name, text in dict(position).items()}
        texts = self.places | {"value": keys.value, "error": keys.error}
        texts["where"] = f"where({keys.where}, 1, 0)" if keys.where else "1"
        self._parameters: dict[str, Expr] = {}
        self._formulas = {part: self._parsed(part, text) for part, text in texts.items()}
        used = {name for x in self._formulas.values() for name in x.names}
        self._columns = self._read(sorted(used - {"pi", *self._parameters}))
        self.numbers = 1 + np.arange(len(next(iter(self._columns.values()))))
        self._keep_usable_rows()

    def __getitem__(self, part: str) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._evaluate(self._formulas[part].tree) + np.zeros(len(self.numbers))

    def _parsed(self, part: str, text: str) -> Formula:
        data, case = self._data, self._case
        with under(f"{self.key}.{part}"):
            is_plain = not set(text) & set("+-*/^") and not text[:1].isdigit()
            formula = Formula(text) if is_plain and data.find(text) else parse(text)
            for name in formula.names:
                if name != text and name in case.keys.parameters and data.find(name):
                    message = (
                        f"{self.key}.{part}: '{name}' is taken for a column of {data.path.name}, "
                        "and not for the parameter. Rename one of them"
                    )
                    warnings.warn(message, OptionWarning, stacklevel=2)
                if name == "pi" or data.find(name):
                    continue
                if name not in case.keys.parameters:
                    cause = data.why_not(name) if isinstance(data, Arrays) else None
                    hint = cause or suggestion(name, data.names)
                    raise InputError(f"{data.path.name} has no column '{name}'; {hint}")
                if part in ("error", "where"):
                    raise InputError(f"it may use columns, but not the parameter '{name}'")
                self._parameters[name] = case.scope.constant(f"{self.key}.{part}", name)
        return formula

    def _read(self, names: list[str]) -> dict[str, np.ndarray]:
        data, comm = self._data, self._case.comm
        with under(self.key), sharing_errors(comm):
            if not names:
                raise InputError(f"it uses no column of {data.path.name}")
            if isinstance(data, Arrays):
                found = [data.find(name) or name for name in names]
                columns = on_root(comm, partial(data.rows, found, MOST_ROWS))
            else:
                columns = [data.column(name) for name in names]
            if len(columns[0]) > MOST_ROWS:
                raise InputError(f"it has {len(columns[0]):,} rows, over {MOST_ROWS:,}")
        return dict(zip(names, columns, strict=True))

    def _keep_usable_rows(self) -> None:
        name = self._data.path.name
        is_wanted = self["where"] > 0
        is_whole = np.isfinite([*self._columns.values()]).all(axis=0)
        if (is_wanted & ~is_whole).any():
            count = np.count_nonzero(is_wanted & ~is_whole)
            message = f"{self.key}: {count} row(s) of {name} lack a value, and are left out"
            warnings.warn(message, OptionWarning, stacklevel=2)
        self._columns = {x: column[is_wanted & is_whole] for x, column in self._columns.items()}
        self.numbers = self.numbers[is_wanted & is_whole]
        if not len(self.numbers):
            raise InputError(f"{self.key}: no row of {name} is left to fit to")
        for part in self._formulas:
            values = self[part]
            is_bad = ~np.isfinite(values) | ((part == "error") & (values <= 0))
            for number, value in zip(self.numbers[is_bad], values[is_bad], strict=True):
                must = "positive" if part == "error" else "finite"
                fault = f"it must be {must}, but is {value:g} in row {number} of {name}"
                raise InputError(f"{self.key}.{part}: {fault}")

    def _evaluate(self, tree: Tree) -> np.ndarray | np.float64:
        if isinstance(tree, float):
            return np.float64(tree)
        if not isinstance(tree, str):
            if tree.operation == "integral":
                raise InputError(f"{self.key}: it cannot use integral()")
            return ON_ARRAYS[tree.operation](*map(self._evaluate, tree.arguments))
        if tree in self._columns:
            return self._columns[tree]
        return np.float64(np.pi if tree == "pi" else float(self._parameters[tree]))
