"""What several test files share, on meshes."""

import dolfinx


def middles(domain, dim, entities):
    domain.mesh.topology.create_connectivity(dim, domain.mesh.topology.dim)
    points = dolfinx.mesh.compute_midpoints(domain.mesh, dim, entities)
    return sorted(points[:, : domain.mesh.geometry.dim].round(9).tolist())
