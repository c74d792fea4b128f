"""Forms as functions of batches: by patterns, by generated C, or else by DOLFINx."""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.jit import Tabulator, compile_form
from sewave._base.native import CompileError
from sewave._base.parallel import together
from sewave._kernels.integrands import Integrands, Quadrature
from sewave._kernels.kernel import Kernel
from sewave._kernels.library import Unsupported
from sewave._linalg.vectors import Vector
from sewave._mesh.layout import zeros
from sewave._model.expressions import Kinds, depends_on, is_zero
from sewave._model.products import separate
from sewave._systems.inputs import Values
from sewave._systems.operators import Operators
from sewave._systems.patterns import Entry, Factor, Patterns

Assembler = Callable[[Values], list[Array]]  # gives a batch for each form
Loader = Callable[[Values], Sequence[Vector]]  # likewise, in the cheapest form
REFUSALS = (Unsupported, CompileError)  # what makes "auto" turn to DOLFINx


class Assembly:
    """Makes assemblers for batches of one width. Collective.

    Args:
        operators: The run's.
        lanes: The width.
        kinds: All symbols that change during a run. An assembler takes their values by name.
        compiled: Whether to generate C for all lanes, or to let DOLFINx take one after another.
    """

    def __init__(self, operators: Operators, lanes: int, kinds: Kinds, compiled: bool) -> None:
        self.operators, self.layout = operators, operators.layout
        self.lanes, self.kinds, self.compiled = lanes, kinds, compiled
        self.rule = functools.cache(functools.partial(Quadrature, operators.equation.space))
        self._expanded: dict[tuple[int, ...], tuple[Sequence[ufl.Form], Integrands]] = {}

    def loader(self, forms: Sequence[ufl.Form]) -> Loader:
        """Return the quickest way to assemble some linear forms."""
        patterns = self.separated(forms) if self.compiled else None
        if patterns is None:
            return self.assembler(forms)
        return lambda values: [each(values) for each in patterns]

    def assembler(self, forms: Sequence[ufl.Form]) -> Assembler:
        """Return one for linear forms, or for one functional, that integrates at each call."""
        if not self.compiled:
            return self.by_dolfinx(forms)
        with together(self.layout.comm):
            integrands = self.integrands(forms)
            rule = self.rule(integrands.degree, integrands.scheme)
            return Kernel(self.layout, integrands, rule, self.kinds, self.lanes)

    def any_form(self, form: ufl.Form) -> Assembler:
        """Return an assembler for one form, which is never refused."""
        with suppress(*REFUSALS):
            return self.assembler([form])
        return self.by_dolfinx([form])

    def integrands(self, forms: Sequence[ufl.Form]) -> Integrands:
        """Return the forms as scalars at the points of the cells."""
        key = tuple(map(id, forms))  # which the entry keeps in use
        if key not in self._expanded:
            try:
                self._expanded[key] = forms, Integrands.of(forms, self.layout.space)
            except RecursionError:
                raise Unsupported("an expression is nested too deeply to expand") from None
        return self._expanded[key][1]

    def separated(self, forms: Sequence[ufl.Form]) -> list[Patterns] | None:
        """Return linear forms over all cells as patterns, or None unless they all split so."""
        size = self.layout.components
        try:
            with together(self.layout.comm):
                integrands = self.integrands(forms)
        except Unsupported:
            return None
        products = None if integrands.fluxes else separate(integrands.scalars, self.kinds)
        if products is None:
            return None
        spaces: dict[Expr, int] = {}
        entries: list[list[Entry]] = [[] for _ in forms]
        for place, terms in enumerate(products):
            for factor, space in terms.items():
                vector = spaces.setdefault(space, len(spaces))
                entries[place // size].append(Entry(vector, place % size, Factor(*factor)))
        nodal = self._integrated(self.rule(integrands.degree, integrands.scheme), list(spaces))
        return [Patterns(self.layout, nodal, _unless_zero(own), self.kinds) for own in entries]

    def _integrated(self, rule: Quadrature, functions: list[Expr]) -> Array:
        """Return the integral of each function of x times each owned node's basis function."""
        layout, count = self.layout, len(functions)
        with together(layout.comm):
            tabulate = Tabulator(layout.space.mesh, ufl.as_vector(functions), rule.points)
        vectors = np.zeros((layout.local_rows // layout.components, count))
        pieces = 1 + len(rule.cells) * len(rule.weights) * count // 2**22
        for cells in np.array_split(rule.cells, pieces):
            weighted = tabulate(cells) * (rule.volumes[cells] * rule.weights)[..., None]
            np.add.at(vectors, rule.dofmap[cells], rule.basis[0].T @ weighted)
        return layout.summed(vectors, 1)

    def by_dolfinx(self, forms: Sequence[ufl.Form]) -> Assembler:
        """Return an assembler that takes one lane after another."""
        layout = self.layout
        compiled = [None if is_zero(form) else compile_form(form) for form in forms]
        used = [s for s in self.kinds if any(depends_on(form, [s]) for form in forms)]
        distinct = 1 if all(self.kinds[symbol] == "time" for symbol in used) else self.lanes
        functional = compiled[0] is not None and compiled[0].rank == 0

        def assemble(values: Values) -> list[Array]:
            results = [zeros(1 if functional else layout.local_rows, self.lanes) for _ in forms]
            for lane in range(distinct):
                values.assign(used, lane)
                lanes = slice(lane, None if distinct == 1 else lane + 1)
                for result, form in zip(results, compiled, strict=True):
                    if functional:
                        result[:, lanes] = fem.assemble_scalar(form)
                    elif form is not None:
                        vector = np.zeros(layout.local_rows)
                        fem.assemble_vector(vector, form)
                        result[:, lanes] = vector[:, None]
            return [layout.total(r[0]) if functional else layout.summed(r) for r in results]

        return assemble


def _unless_zero(entries: list[Entry]) -> list[Entry]:
    """Drop the components with no load, but keep one entry of a form that has none at all."""
    return [entry for entry in entries if not is_zero(entry.factor.time)] or entries[:1]
