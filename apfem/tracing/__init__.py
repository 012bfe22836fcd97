"""Field lines in a domain that is periodic in one angle: the field, the wall, and the tracer.

Points are rows of (x, y, angle). In a device, x and y are R and Z.
"""

from pathlib import Path

from apfem.runtime.kernels import Kernels

kernels = Kernels(Path(__file__).parent)
