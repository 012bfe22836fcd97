"""The schemes, one to a file."""

from apfem.schemes.fixed_point import FixedPoint
from apfem.schemes.limit import Limit
from apfem.schemes.micro_macro import MicroMacro
from apfem.schemes.multigrid import Multigrid
from apfem.schemes.relaxed import Relaxed
from apfem.schemes.scheme import Scheme
from apfem.schemes.standard import Standard

SCHEMES: dict[str, type[Scheme]] = {
    scheme.name: scheme for scheme in (FixedPoint, Multigrid, Relaxed, MicroMacro, Standard, Limit)
}
