"""A solution's fields as plain arrays, with a row to a node or to a cell."""

from collections.abc import Iterator, Mapping

import numpy as np
from dolfinx import fem

from apfem.fem.functions import rows_of
from apfem.fem.nodes import Nodes, cell_centres
from apfem.geometry.domain import Domain


def arrays_of(
    domain: Domain, fields: Mapping[str, fem.Function]
) -> Iterator[tuple[str, np.ndarray]]:
    """This rank's rows."""
    nodes = Nodes(domain, fields["phi"].function_space)
    yield "coordinates", nodes.coordinates
    yield "points", nodes.points
    yield "cell_coordinates", cell_centres(domain)
    for name, function in fields.items():
        yield name, rows_of(function)
