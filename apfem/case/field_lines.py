"""The field lines that `[output]` asks for."""

from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from apfem.case.schema import OutputKeys
from apfem.case.scope import Scope
from apfem.errors import InputError

if TYPE_CHECKING:
    from apfem.devices.device import Device

NEEDS_DEVICE = (
    "needs a device in 3D: a [mesh] with field.coils or field.mgrid, or with field.geqdsk and "
    'solver.scheme = "traced"'
)


class FieldLines:
    """Their points are checked here, before any solve."""

    def __init__(self, keys: OutputKeys, scope: Scope, device: "Device | None") -> None:
        self._device = device
        self._points = {}
        for name, formulas in keys.field_lines.items():
            key = f"output.field_lines.{name}"
            if device is None:
                raise InputError(f"{key}: it {NEEDS_DEVICE}")
            if len(formulas) != 3:
                raise InputError(f"{key}: expected a point [X, Y, Z]")
            X, Y, Z = (scope.number(key, formula) for formula in formulas)
            if not device.wall.contains([np.hypot(X, Y), Z, np.arctan2(Y, X)])[0]:
                raise InputError(
                    f"{key}: it lies outside the vessel, or in a plate; points are [X, Y, Z], in m"
                )
            self._points[name] = np.array([X, Y, Z])

    def traced(self, comm: MPI.Comm) -> dict[str, Any]:
        """The field at each point, and its line's length."""
        if not (self._device and self._points):
            return {}
        from apfem.devices.device_lines import described  # only a device waits for it to load

        return described(self._device, comm, self._points)
