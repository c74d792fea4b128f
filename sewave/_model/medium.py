"""The material of a whole mesh, as UFL: stresses, impedances and wave speeds."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.compat import interpolation_points
from sewave._base.errors import warn_of_input
from sewave._base.jit import Tabulator
from sewave._mesh.parts import owned_cells
from sewave._model import voigt
from sewave._model.attenuation import Solids
from sewave._model.expressions import terminals

TOLERANCE = 1e-6  # of symmetry and of right angles, so that rounded data pass
_CELLS_AT_ONCE = 10_000


@dataclass(frozen=True, eq=False)
class Medium:
    """Density, damping and moduli over a mesh.

    A scalar medium has only `shear`, an isotropic one `lam` too, and any other `stiffness`.

    Attributes:
        alpha: Rayleigh's factor of the mass, or None if it is zero.
        beta: Rayleigh's factor of the stiffness, likewise.
        stiffness: Voigt's matrix, in the axes of the mesh.
        lateral: In plane strain, the stress zz for a unit of div u or, with `stiffness`, for a
            unit of each strain.
        lateral_unknown: Whether some stiffness was given for the plane alone, so that plane
            stress is only assumed.
        least: With `stiffness`, density times the squared speed of the slowest wave.
        most: The same for the fastest.
        asymmetry: How far a stiffness that was given as fields is from symmetric.
        skewness: How far axes that were given as fields are from orthonormal.
        solids: The memory of any attenuation.
        losses: For each of its K_j, the shares of the P and the S modulus that K_j has.
        bulk_loss: If Qp and Qs differ, the loss in pure compression, which must not be negative.
    """

    density: Expr
    alpha: Expr | None = None
    beta: Expr | None = None
    lam: Expr | None = None
    shear: Expr = None
    stiffness: Expr | None = None
    lateral: Expr | None = None
    lateral_unknown: bool = False
    least: Expr | None = None
    most: Expr | None = None
    asymmetry: Expr | None = None
    skewness: Expr | None = None
    solids: Solids | None = None
    losses: tuple[tuple[Expr, Expr], ...] = ()
    bulk_loss: Expr | None = None

    def relaxing(self) -> list["Medium"]:
        """Return a medium with the moduli of each K_j; see `Solids`."""
        media = []
        for pressure, shear in self.losses:
            if self.stiffness is not None:
                media.append(Medium(self.density, stiffness=shear * self.stiffness))
                continue
            lam = None
            if self.lam is not None:
                lam = pressure * (self.lam + 2 * self.shear) - 2 * shear * self.shear
            media.append(Medium(self.density, lam=lam, shear=shear * self.shear))
        return media

    def moduli(self) -> list[Expr]:
        """Return [shear], [lam, shear], or the lower triangle of `stiffness` row by row."""
        if self.stiffness is None:
            return [self.shear] if self.lam is None else [self.lam, self.shear]
        size = self.stiffness.ufl_shape[0]
        return [self.stiffness[i, j] for i in range(size) for j in range(i + 1)]

    def stress(self, w: Expr) -> Expr:
        """Return the stress of a displacement: a matrix, or a vector in a scalar medium."""
        if self.stiffness is not None:
            dim, stresses = len(w), ufl.dot(self.stiffness, _strains(w))
            return ufl.as_matrix(
                [[stresses[voigt.place(dim, i, j)] for j in range(dim)] for i in range(dim)]
            )
        if self.lam is None:
            return self.shear * ufl.grad(w)
        strain = ufl.sym(ufl.grad(w))
        return self.lam * ufl.div(w) * ufl.Identity(len(w)) + 2 * self.shear * strain

    def von_mises(self, w: Expr, stress: Expr | None = None) -> Expr:
        """Return that of w's own stress or of this one, with the stress zz of plane strain."""
        if self.stiffness is None and self.lam is None:
            raise ValueError(
                "a scalar problem has no von Mises stress, since it may be a bar or a shear wave: "
                "from s = problem.stress(u), take abs(s[0]) or ufl.sqrt(3 * ufl.dot(s, s))"
            )
        if self.lateral_unknown:
            warn_of_input(
                "a 3 x 3 stiffness does not give the stress zz, so von Mises stress takes it as "
                "zero: confirm that with plane_stress=True, or give all 6 x 6 for plane strain"
            )
        s = self.stress(w) if stress is None else stress
        xx, yy, zz = s[0, 0], s[1, 1], s[2, 2] if len(w) == 3 else 0
        if self.lateral is not None:
            zz = ufl.inner(self.lateral, ufl.div(w) if self.stiffness is None else _strains(w))
        shears = sum(s[i, j] ** 2 for i, j in voigt.PAIRS[len(w)] if i != j)
        return ufl.sqrt(((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2 + 3 * shears)

    def elasticity(self, w: Expr, psi: Expr) -> Expr:
        """Return the integrand of the stiffness matrix."""
        if self.stiffness is not None:
            return ufl.inner(ufl.dot(self.stiffness, _strains(w)), _strains(psi))
        if self.lam is None:
            return self.shear * ufl.inner(ufl.grad(w), ufl.grad(psi))
        strains = ufl.inner(ufl.sym(ufl.grad(w)), ufl.sym(ufl.grad(psi)))
        return self.lam * ufl.div(w) * ufl.div(psi) + 2 * self.shear * strains

    def dashpots(self, w: Expr, psi: Expr, normal: Expr) -> Expr:
        """Return the integrand that absorbs every plane wave that travels along the normal."""
        if self.stiffness is not None:
            impedance = voigt.square_root(self.density * _acoustic(self.stiffness, normal))
            return ufl.inner(ufl.dot(impedance, w), psi)
        across = ufl.sqrt(self.density * self.shear)
        if self.lam is None:
            return across * ufl.inner(w, psi)
        along = ufl.sqrt(self.density * (self.lam + 2 * self.shear))
        normal_part = ufl.dot(w, normal) * ufl.dot(psi, normal)
        return along * normal_part + across * (ufl.inner(w, psi) - normal_part)

    def rule(self, degree: int) -> dict[str, int]:
        """Return the quadrature of matrices, where UFL's own estimate would be far too high."""
        return {} if self.stiffness is None else {"quadrature_degree": 2 * degree + 2}

    def speed(self) -> Expr:
        """Return the speed of the fastest wave."""
        if self.most is not None:
            return ufl.sqrt(self.most / self.density)
        modulus = self.shear if self.lam is None else self.lam + 2 * self.shear
        return ufl.sqrt(modulus / self.density)

    def slowest_speed(self) -> Expr:
        """Return the speed of the slowest wave."""
        return ufl.sqrt((self.shear if self.least is None else self.least) / self.density)

    def parts(self) -> dict[str, Expr]:
        """Return by name the values that were given, and not those that follow from them."""
        names = [
            each.name for each in fields(self) if each.name not in ("lateral", "least", "most")
        ]
        return {n: part for n in names if isinstance(part := getattr(self, n), Expr)}

    def check(self, space: fem.FunctionSpace) -> None:
        """Refuse values that are out of range inside this rank's cells."""
        parts, mesh = self.parts(), space.mesh
        if all(isinstance(part, fem.Constant) for part in parts.values()):
            check_values({name: part.value for name, part in parts.items()}, mesh.topology.dim)
            return
        # Just inside the nodes, since a modulus may vanish on a surface.
        nodes = interpolation_points(space)
        points = 0.9 * nodes + 0.1 * nodes.mean(axis=0)
        scalars = ufl.as_vector([p[i] for p in parts.values() for i in np.ndindex(p.ufl_shape)])
        if not any(map(_varies_in_a_cell, terminals(scalars))):
            points = points[:1]
        ends = np.cumsum([np.prod(part.ufl_shape, dtype=int) for part in parts.values()])
        tabulate = Tabulator(mesh, scalars, points)
        cells = np.arange(owned_cells(mesh))
        for start in range(0, len(cells), _CELLS_AT_ONCE):
            columns = np.split(tabulate(cells[start : start + _CELLS_AT_ONCE]), ends[:-1], axis=2)
            values = {
                name: column.reshape(-1, *part.ufl_shape)
                for (name, part), column in zip(parts.items(), columns, strict=True)
            }
            check_values(values, mesh.topology.dim)


def check_values(values: Mapping[str, Array], dim: int) -> None:
    """Refuse values of a `Medium`'s fields that are not finite or are out of range."""
    for name, value in values.items():
        if not np.isfinite(value).all():
            raise ValueError(f"material's {name} must be finite, but holds NaN or infinity")
    check_ranges(values, dim)


def check_ranges(given: Mapping[str, ArrayLike], dim: int, where: str = "") -> None:
    """Refuse values of a `Medium`'s fields that are out of range. NaN passes."""
    values = {name: np.asarray(value) for name, value in given.items()}
    if np.any(values.get("skewness", 0) > TOLERANCE):
        raise ValueError(f"the axes of the material{where} must be orthonormal")
    if np.any(values.get("asymmetry", 0) > TOLERANCE):
        raise ValueError(f"the stiffness of the material{where} must be symmetric")
    moduli = {"shear": values["shear"]} if "shear" in values else {}
    if "lam" in values:
        moduli[f"lam + 2 shear / {dim}"] = values["lam"] + 2 * values["shear"] / dim
    if "stiffness" in values and np.isfinite(values["stiffness"]).all():
        spectrum = np.linalg.eigvalsh(values["stiffness"])
        singular = abs(spectrum) < 1e-14 * spectrum[..., -1:]
        moduli["the least eigenvalue of its stiffness"] = np.where(singular, 0, spectrum)
    for name, value in moduli.items():
        if np.any(value <= 0):
            raise ValueError(
                f"material{where} is not positive definite: {name} is {np.min(value):g}, "
                "and must be above 0"
            )
    if np.any(values["density"] <= 0):
        raise ValueError(f"density{where} must be positive, got {np.min(values['density']):g}")
    if np.any(values.get("alpha", 0) < 0) or np.any(values.get("beta", 0) < 0):
        raise ValueError(f"rayleigh damping{where} must not be negative")
    if np.any(values.get("bulk_loss", 0) < 0):
        raise ValueError(
            f"Qp is too high for Qs in the material{where}, which would gain energy in "
            f"compression: Qp / Qs may be at most {dim / (2 * dim - 2):g} (vp / vs)^2"
        )


def _varies_in_a_cell(leaf: Expr) -> bool:
    if isinstance(leaf, ufl.Coefficient):
        return not leaf.is_cellwise_constant()
    return isinstance(leaf, ufl.classes.GeometricQuantity)


def _strains(w: Expr) -> Expr:
    """Return the strains in Voigt's order, with engineering shears."""
    g = ufl.grad(w)
    return ufl.as_vector([g[i, j] + g[j, i] if i != j else g[i, i] for i, j in voigt.PAIRS[len(w)]])


def _acoustic(C: Expr, n: Expr) -> Expr:
    """Return Christoffel's tensor n . C . n."""
    dim = len(n)
    axes = range(dim)

    def entry(i: int, k: int) -> Expr:
        return sum(
            C[voigt.place(dim, i, j), voigt.place(dim, k, m)] * n[j] * n[m]
            for j in axes
            for m in axes
        )

    return ufl.as_matrix([[entry(min(i, k), max(i, k)) for k in axes] for i in axes])
