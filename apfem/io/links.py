"""From the links of a Gmsh file's $Periodic to the facets that they pair."""

import basix
import numpy as np
import scipy

from apfem.geometry.mesh import Mesh
from apfem.geometry.periodic import Paired
from apfem.io.msh import Contents, Link

NEAR = 1e-3  # of the way to the next node, within which a node's image is its partner


def node_pairs(contents: Contents, link: Link, corners: np.ndarray) -> np.ndarray:
    """For those of a link's nodes that are corners of cells. A missing partner is -1.

    Gmsh lists no pairs for a structured surface, so those that it leaves out are found by place.
    """
    listed = np.unique(link.pairs[np.isin(link.pairs, corners).all(axis=1)], axis=0)
    copies, originals = (
        np.intersect1d(contents.entities.get((link.dim, tag), []), corners).astype(int)
        for tag in link.tags
    )
    are_theirs = np.isin(listed[:, 0], copies).all() and np.isin(listed[:, 1], originals).all()
    if not are_theirs or len(listed) >= min(len(copies), len(originals)):
        return listed
    # Mesh.ScalingFactor moves the nodes and not the link's shift, so that is taken from them.
    here, images = contents.places(copies), contents.places(originals) @ link.rotation.T
    tree = scipy.spatial.KDTree(images - images.mean(axis=0))
    distances, nearest = tree.query(here - here.mean(axis=0), k=2)
    partners = np.where(distances[:, 0] < NEAR * distances[:, 1], originals[nearest[:, 0]], -1)
    lone = np.setdiff1d(originals, partners)
    return np.r_[np.c_[copies, partners], np.c_[np.full_like(lone, -1), lone]]


def paired_facets(domain: Mesh, links: list[np.ndarray]) -> Paired:
    """A corner's label is its row among the pairs of all links, which its partner shares."""
    reference = np.array(basix.topology(domain.mesh.basix_cell())[domain.dim - 1])
    cells, local = domain.boundary.T
    geometry = domain.mesh.geometry
    corners = geometry.input_global_indices[geometry.dofmaps[0][cells[:, None], reference[local]]]
    rows, labels, first = [], [], 0
    for pairs in links:
        for nodes in pairs.T:
            order = np.argsort(nodes)
            rows.append(np.flatnonzero(np.isin(corners, nodes).all(axis=1)))
            labels.append(first + order[np.searchsorted(nodes, corners[rows[-1]], sorter=order)])
        first += len(pairs)
    facets = domain.boundary[np.concatenate(rows)]
    sides = np.repeat(np.arange(len(rows)), [len(x) for x in rows])
    return Paired.by_labels(domain.comm, facets, sides, np.vstack(labels))
