"""Elastic materials, as the user states them."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from sewave._base.checks import positive
from sewave._model import voigt
from sewave._model.attenuation import Attenuation
from sewave._model.medium import TOLERANCE, check_ranges
from sewave._model.voigt import Matrix, Value, number, numbers


def rayleigh(ratio: float, low: float, high: float) -> tuple[float, float]:
    """Return the (alpha, beta) that give this damping ratio at two frequencies.

    Example:
        >>> alpha, beta = sewave.rayleigh(0.02, 10.0, 100.0)
        >>> omega = 2 * np.pi * 10.0
        >>> round((alpha / omega + beta * omega) / 2, 6)
        0.02

    The ratio is less between them, and more outside. `Modal` gives one ratio to every mode.

    Args:
        ratio: The fraction of critical damping: 0.05 for 5 %.
        low: One frequency, in Hz.
        high: The other.
    """
    if ratio != 0 and positive("ratio", ratio) > 1:
        raise ValueError(f"ratio is a fraction of critical damping (0.05 for 5 %), got {ratio}")
    first, second = 2 * math.pi * positive("low", low), 2 * math.pi * positive("high", high)
    return 2 * ratio * first * second / (first + second), 2 * ratio / (first + second)


@dataclass(frozen=True)
class Material:
    """An isotropic material with stress lam div(u) I + 2 shear eps(u).

    Each value is a number or a scalar field (Function, Constant or other UFL). `from_stiffness`
    and `orthotropic` make anisotropic materials, whose `lam` and `shear` are None.

    Attributes:
        lam: Lamé's first constant. A scalar problem ignores it.
        shear: The shear modulus, which is half the paper's mu.
        density: Mass per volume.
        rayleigh: (alpha, beta) of the damping matrix alpha M + beta K.
        attenuation: A quality factor that holds over a band of frequencies.
    """

    lam: Value
    shear: Value
    density: Value = 1.0
    _: KW_ONLY
    rayleigh: tuple[Value, Value] = (0.0, 0.0)
    attenuation: Attenuation | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.attenuation, Attenuation | None):
            raise TypeError(
                f"attenuation must be sewave.Attenuation(Q, band), got {self.attenuation!r}"
            )
        if not isinstance(self.rayleigh, tuple | list) or len(self.rayleigh) != 2:
            raise TypeError(f"rayleigh must be a pair (alpha, beta), got {self.rayleigh!r}")
        values = common_values(self)
        if not isinstance(self, Anisotropic):
            values = {"lam": self.lam, "shear": self.shear, **values}
        _check_scalars(**values)
        check_ranges({name: number(value) for name, value in values.items()}, 2)

    def __repr__(self) -> str:
        def shown(value: Value) -> str:
            return "<field>" if math.isnan(number(value)) else str(value)

        if isinstance(self, Anisotropic):
            moduli, sheet = f"{len(self.own)} x {len(self.own)} stiffness", self.plane_stress
        else:
            moduli = f"lam={shown(self.lam)}, shear={shown(self.shear)}"
            sheet = isinstance(self, PlaneStress)
        return (
            f"Material({moduli}{', plane stress' * sheet}, density={shown(self.density)}, "
            f"rayleigh=({', '.join(map(shown, self.rayleigh))})"
            f"{f', Q={self.attenuation.Q}' if self.attenuation else ''})"
        )

    @classmethod
    def from_young(
        cls,
        E: Value,
        nu: Value,
        density: Value = 1.0,
        *,
        plane_stress: bool = False,
        rayleigh: tuple[Value, Value] = (0.0, 0.0),
        attenuation: Attenuation | None = None,
    ) -> "Material":
        """Make a material from Young's modulus and Poisson's ratio; in 2D, plane strain."""
        _check_scalars(E=E, nu=nu)
        if number(E) <= 0 or number(nu) <= -1 or number(nu) > 0.5:
            raise ValueError(
                f"material is not positive definite: it needs E > 0 and -1 < nu < 0.5, "
                f"got E = {E}, nu = {nu}"
            )
        if number(nu) == 0.5 and not plane_stress:
            raise ValueError("nu = 0.5 is incompressible, so lam is infinite: use nu < 0.5")
        lam = E * nu / ((1 + nu) * (1 - nu if plane_stress else 1 - 2 * nu))
        kind = PlaneStress if plane_stress else cls
        return kind(lam, E / (2 * (1 + nu)), density, rayleigh=rayleigh, attenuation=attenuation)

    @classmethod
    def from_speeds(
        cls,
        vp: Value,
        vs: Value,
        density: Value = 1.0,
        *,
        rayleigh: tuple[Value, Value] = (0.0, 0.0),
        attenuation: Attenuation | None = None,
    ) -> "Material":
        """Make a material from the speeds of its pressure and shear waves."""
        _check_scalars(vp=vp, vs=vs, density=density)
        if number(vs) <= 0 or number(vp) <= number(vs):
            raise ValueError(
                f"material is not positive definite: it needs vp > vs > 0, got vp = {vp}, vs = {vs}"
            )
        return cls(
            density * (vp**2 - 2 * vs**2),
            density * vs**2,
            density,
            rayleigh=rayleigh,
            attenuation=attenuation,
        )

    @staticmethod
    def from_stiffness(
        C: ArrayLike | Expr,
        density: Value = 1.0,
        axes: ArrayLike | Expr | None = None,
        *,
        plane_stress: bool = False,
        rayleigh: tuple[Value, Value] = (0.0, 0.0),
        attenuation: Attenuation | None = None,
    ) -> "Material":
        """Make an anisotropic material from its stiffness in Voigt's notation.

        Args:
            C: A symmetric positive definite matrix of numbers or fields, for engineering shear
                strains. It is 6 x 6 in the order xx, yy, zz, yz, xz, xy, which on a 2D mesh
                gives plane strain, or 3 x 3 in the order xx, yy, xy.
            density: Mass per volume.
            axes: The directions in which `C` is given, one to a row, as numbers or fields. An
                angle in radians turns them about z, from x towards y.
            plane_stress: Whether a 2D mesh is a thin sheet.
            rayleigh: (alpha, beta) of the damping matrix alpha M + beta K.
            attenuation: One quality factor for all waves.
        """
        given = _as_matrix("C", C, (3, 6))
        rows = range(len(given))
        own = tuple(tuple(given[min(a, b)][max(a, b)] for b in rows) for a in rows)
        scale = sum(abs(own[a][a]) for a in rows)
        gap = sum(
            abs(given[a][b] - own[a][b]) for a in rows for b in rows if given[a][b] is not own[a][b]
        )
        flaws = {"asymmetry": gap / scale if number(gap) and number(scale) else gap}
        turned = own
        if axes is not None:
            frame, flaws["skewness"] = _as_axes(axes, voigt.dimension(own))
            turned = voigt.rotated(own, frame)
        known = {name: number(flaw) for name, flaw in flaws.items()}
        check_ranges({"stiffness": numbers(own), "density": 1.0, **known}, voigt.dimension(own))
        return Anisotropic(
            None,
            None,
            density,
            rayleigh=rayleigh,
            attenuation=attenuation,
            own=own,
            stiffness=voigt.condensed(turned) if plane_stress and len(own) == 6 else turned,
            plane_stress=plane_stress,
            flaws=tuple((name, flaws[name]) for name in flaws if math.isnan(known[name])),
        )

    @staticmethod
    def orthotropic(
        E: Sequence[Value],
        nu: Sequence[Value] | Value,
        G: Sequence[Value] | Value,
        density: Value = 1.0,
        axes: ArrayLike | Expr | None = None,
        *,
        plane_stress: bool = False,
        rayleigh: tuple[Value, Value] = (0.0, 0.0),
        attenuation: Attenuation | None = None,
    ) -> "Material":
        """Make an orthotropic material from its engineering constants.

        Args:
            E: Young's moduli (E1, E2, E3), or (E1, E2) for a thin sheet in plane stress.
            nu: Poisson's ratios (nu12, nu13, nu23), or nu12 for a sheet. A stress along i alone
                gives the strain -nu_ij / E_i along j for each unit.
            G: The shear moduli (G12, G13, G23), or G12 for a sheet.
            density: Mass per volume.
            axes: The directions 1, 2 and 3, as for `from_stiffness`.
            plane_stress: Whether a 2D mesh is a thin sheet, when all nine constants are given.
            rayleigh: (alpha, beta) of the damping matrix alpha M + beta K.
            attenuation: One quality factor for all waves.
        """
        young, ratios, shears = _as_list(E), _as_list(nu), _as_list(G)
        dim = len(young)
        if (dim, len(ratios), len(shears)) not in ((2, 1, 1), (3, 3, 3)):
            raise ValueError(
                "orthotropic takes E=(E1, E2, E3), nu=(nu12, nu13, nu23) and G=(G12, G13, G23), "
                "or for a thin sheet E=(E1, E2), nu=nu12 and G=G12"
            )
        for name, values in {"E": young, "nu": ratios, "G": shears}.items():
            for value in values:
                _check_scalars(**{name: value})
                if name != "nu" and number(value) <= 0:
                    raise ValueError(f"material is not positive definite: {name} holds {value}")
        compliance = [[1 / modulus] * dim for modulus in young]
        for (i, j), ratio in zip([(0, 1), (0, 2), (1, 2)], ratios, strict=False):
            compliance[i][j] = compliance[j][i] = -ratio / young[i]
        normal = voigt.inverse(tuple(map(tuple, compliance)))
        C: list[list[Value]] = [[0.0] * (dim + len(shears)) for _ in range(dim + len(shears))]
        for i, j in np.ndindex(dim, dim):
            C[i][j] = normal[min(i, j)][max(i, j)]
        for k, shear in enumerate(reversed(shears), dim):
            C[k][k] = shear
        sheet = plane_stress or dim == 2
        return Material.from_stiffness(
            C, density, axes, plane_stress=sheet, rayleigh=rayleigh, attenuation=attenuation
        )


class PlaneStress(Material):
    """A material whose lam holds only for a thin plate."""


_PlaneStress = PlaneStress  # its name in pickles from version 0.1.0


@dataclass(frozen=True, kw_only=True, repr=False)
class Anisotropic(Material):
    """A material with the stiffness `own` in its own axes, and `stiffness` in the mesh's."""

    own: Matrix
    stiffness: Matrix
    plane_stress: bool
    flaws: tuple[tuple[str, Value], ...]  # fields that must vanish


def common_values(material: Material) -> dict[str, Value]:
    """Return the values that every kind of material has."""
    alpha, beta = material.rayleigh
    return {"density": material.density, "alpha": alpha, "beta": beta}


def _check_scalars(**values: Value) -> None:
    for name, value in values.items():
        if isinstance(value, Real):
            if not math.isfinite(value):
                raise ValueError(f"{name} must be finite, got {value}")
        elif getattr(value, "ufl_shape", None) != ():
            raise TypeError(f"{name} must be a real number or scalar UFL, got {value!r}")


def _as_list(value: Any) -> list:
    """Return the items of a sequence or the rows of a tensor; anything else is one item."""
    if isinstance(value, Expr) and value.ufl_shape:
        rest = (slice(None),) * (len(value.ufl_shape) - 1)
        return [value[(i, *rest)] for i in range(value.ufl_shape[0])]
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple) else [value]


def _as_matrix(name: str, value: object, sizes: tuple[int, ...]) -> Matrix:
    rows = [_as_list(row) for row in _as_list(value)]
    if len(rows) not in sizes or any(len(row) != len(rows) for row in rows):
        allowed = " or ".join(f"{n} x {n}" for n in sizes)
        raise ValueError(f"{name} must be {allowed}, got rows of {[len(row) for row in rows]}")
    _check_scalars(**{f"{name}[{i}, {j}]": rows[i][j] for i, j in np.ndindex(len(rows), len(rows))})
    return tuple(tuple(x if math.isnan(number(x)) else number(x) for x in row) for row in rows)


def _as_axes(axes: object, dim: int) -> tuple[Matrix, Value]:
    """Return `dim` unit vectors, and how far from orthonormal they are."""
    if len(_as_list(axes)) == 1:
        (angle,) = _as_list(axes)
        _check_scalars(axes=angle)
        cos, sin = ufl.cos(angle), ufl.sin(angle)
        return _as_axes([[cos, sin], [-sin, cos]], dim)[0], 0.0
    frame = _as_matrix("axes", axes, (2, 3))
    if len(frame) == 2:
        frame = (*((*row, 0.0) for row in frame), (0.0, 0.0, 1.0))
    if dim == 2 and any(not abs(number(row[2])) < TOLERANCE for row in frame[:2]):
        raise ValueError("the first two axes of a 3 x 3 stiffness must lie in the plane")
    frame = voigt.block(frame, range(dim))
    lengths = np.linalg.norm(numbers(frame), axis=1)
    if (lengths > 0).all():  # numbers need not be of unit length
        frame = _as_matrix("axes", numbers(frame) / lengths[:, None], (dim,))
    pairs = voigt.PAIRS[dim]
    return frame, sum(abs(voigt.dot(frame[i], frame[j]) - (i == j)) for i, j in pairs)
