"""The schemes, one to a file."""

from apfem.runtime.discovery import defined_in
from apfem.schemes.scheme import Scheme

SCHEMES: dict[str, type[Scheme]] = defined_in(__name__, Scheme)
