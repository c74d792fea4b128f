"""What a Problem says of meshes and records that were read rightly, but are used wrongly."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from problems.cells import box, joined

import sewave

pytestmark = pytest.mark.filterwarnings("error::sewave.SewaveWarning")

STEEL = sewave.Material.from_young(210e9, 0.3, 7850, plane_stress=True)


def test_a_cantilever_of_8_node_cells_needs_degree_2_and_then_follows_beam_theory(tmp_path):
    points, nodes = joined(box("quad", 4, 2)[:, :8])
    length, depth = 1.0, 0.05
    points = points / points.max(axis=0) * [length, depth]
    root = {"root": np.flatnonzero(points[:, 0] == 0)}
    meshio.write(tmp_path / "beam.inp", meshio.Mesh(points, [("quad8", nodes)], point_sets=root))
    beam = sewave.read_mesh(tmp_path / "beam.inp")
    with pytest.warns(sewave.SewaveWarning, match="order 2, but degree=1 .* pass degree=2"):
        sewave.Problem(beam, STEEL, clamped="root")
    modes = sewave.natural_modes(sewave.Problem(beam, STEEL, clamped="root", degree=2), 1)
    theory = 1.8751**2 / (2 * np.pi * length**2) * depth * np.sqrt(210e9 / (12 * 7850))
    assert modes.frequencies[0] == pytest.approx(theory, rel=0.02)


@pytest.mark.parametrize(
    ("unit", "motion", "derivatives"),
    [("cm", "displacement", 2), ("cm/s", "velocity", 1), ("g", None, 0)],
)
def test_only_an_acceleration_shakes_the_base_in_silence(tmp_path, unit, motion, derivatives):
    (tmp_path / "record.csv").write_text(f"time (s),east ({unit})\n0,0\n0.5,1\n1,0")
    record = sewave.read_record(tmp_path / "record.csv")
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)

    def shake(derivatives):
        def base(t):
            value = 2 * record(t - 0.1)
            for _ in range(derivatives):
                value = ufl.diff(value, t)
            return [value, 0]

        sewave.Problem(mesh, STEEL, base_acceleration=base)

    shake(derivatives)
    sewave.Problem(mesh, STEEL, drift=lambda u, t: [record(t), 0])
    for too_few in range(derivatives):
        with pytest.warns(sewave.SewaveWarning, match=f"record of {motion} for an acceleration"):
            shake(too_few)
