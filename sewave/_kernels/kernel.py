"""Assembly of all lanes in one pass over the cells, by C generated from the UFL."""

import ctypes
import math
import struct
from collections.abc import Mapping

import numpy as np
import ufl
from ufl.core.expr import Expr

from sewave._base.checks import Array
from sewave._base.jit import Tabulator
from sewave._base.native import toolchain
from sewave._kernels.integrands import Integrands, Quadrature
from sewave._kernels.library import (
    c_library,
    check_arithmetic,
    defines,
    source,
    tables,
    vector_width,
)
from sewave._kernels.printer import Printer
from sewave._mesh.layout import Layout, address, zeros
from sewave._model.expressions import Kinds


class Kernel:
    """An assembler of cell integrals. What depends on space alone is tabulated when it is made.

    Each symbol in `kinds` is a Function on the layout's nodes, of any shape, or a Constant.

    Attributes:
        inputs: The symbols that differ between lanes, each with its rows at a node.
        reads: The input and the first row of each component that it reads.
        routine: The C function and its arguments that never change, for other C to call.
    """

    def __init__(
        self,
        layout: Layout,
        integrands: Integrands,
        rule: Quadrature,
        kinds: Kinds,
        lanes: int,
    ) -> None:
        self._layout, self._lanes, self._width = layout, lanes, vector_width(lanes)
        tools = toolchain()
        check_arithmetic(tools)
        printer = Printer([*integrands.scalars, *integrands.fluxes], kinds, tools.width)
        read = printer.fields + printer.increments
        symbols = list(dict.fromkeys(symbol for symbol, _ in read))
        # A field has this many rows at each node, and a Constant has no nodes.
        self.inputs = [(s, math.prod(s.ufl_shape) * (kinds[s] == "field")) for s in symbols]
        self.reads = [(symbols.index(symbol), row) for symbol, row in read]
        self._constants = np.array([s.value[index] for s, index in printer.constants], dtype=float)
        self._times = [(k, s, i) for k, (s, i) in enumerate(printer.constants) if s in kinds]
        self._outputs = len(integrands.scalars) // layout.components if integrands.linear else 0

        slopes, neighbours = _slopes(rule)
        split = _split_basis(rule) if self._outputs else ""
        sizes = {
            "DIM": rule.points.shape[1],
            "COMPONENTS": layout.components,
            "NODES": rule.basis.shape[2],
            "POINTS": len(rule.weights),
            "PART": self._width,
            "BLOCK": _block(len(rule.weights)) if printer.uses_sines else 1,
            "SPLIT": int(bool(split)),
            "TERMS": slopes.shape[2],
            "AFFINE": int(rule.affine),
            "COLLOCATED": int(rule.collocated),
            "FIELDS": len(printer.fields),
            "STRIDES": "".join(f"{math.prod(s.ufl_shape)}, " for s, _ in printer.fields),
            "INCREMENTS": len(printer.increments),
            "COLUMNS": len(printer.tabulated),
            "OUTPUTS": self._outputs,
            "FLUXES": len(integrands.fluxes),
        }
        if integrands.fluxes:
            split += tables({"FLUX_RULE": rule.weights})
        definitions = defines(sizes) + split + source("functions.h") + printer.code
        self._assemble = c_library("cells.c", tools.width, definitions).assemble

        table = inverses = np.empty(0)
        if printer.tabulated:
            expression = ufl.as_vector(printer.tabulated)
            table = Tabulator(layout.space.mesh, expression, rule.points)(rule.cells)
        if printer.uses_gradients or integrands.fluxes:
            inverses = np.linalg.inv(rule.jacobians)
        tested = self._outputs and not rule.collocated
        weights = rule.weights * rule.basis[0].T if tested else rule.weights
        reference = (rule.basis[0], slopes, neighbours, weights)
        cells = (rule.dofmap, rule.volumes, inverses, table)
        self._arrays = [np.ascontiguousarray(array) for array in (*reference, *cells)]
        self._mesh = [len(rule.cells), *map(address, self._arrays)]
        function = ctypes.cast(self._assemble, ctypes.c_void_p).value
        self.routine = struct.pack("Pq8P", function, *self._mesh)

    def arguments(self, values: Mapping[Expr, Array]) -> tuple[Array, list[Array]]:
        """Return the constants at the time that `values` has, and a batch for each input."""
        constants, batches = self._constants.copy(), []
        for place, symbol, index in self._times:
            constants[place] = values[symbol][index]
        for symbol, components in self.inputs:
            batch = np.ascontiguousarray(values[symbol], dtype=float)
            batches.append(self._layout.ghosted(batch, components) if components else batch)
        return constants, batches

    def __call__(self, values: Mapping[Expr, Array]) -> list[Array]:
        """Assemble, given the time and a batch for each other symbol."""
        layout, lanes = self._layout, self._lanes
        constants, batches = self.arguments(values)
        rows = layout.local_rows if self._outputs else 1
        outputs = [zeros(rows, lanes) for _ in range(self._outputs or 1)]
        firsts = [address(batch) for batch in batches]
        starts = [firsts[k] + 8 * lanes * row for k, row in self.reads]
        addresses = np.array([*starts, *map(address, outputs)], dtype=np.uintp)
        self._assemble(*self._mesh, address(constants), lanes // self._width, address(addresses))
        if self._outputs:
            return [layout.summed(output) for output in outputs]
        return [layout.total(outputs[0][0])]


def _block(points: int) -> int:
    """Return how many points to take at a time: enough to keep the CPU busy, with few to spare."""
    return min(points, min((3, 4, 5), key=lambda block: -points % block))


def _split_basis(rule: Quadrature) -> str:
    """Return the tables of cells.c's SPLIT, or nothing if they would save no work."""
    basis = rule.basis[0]
    if rule.collocated or len(basis) > 6:
        return ""
    # Values that differ by round-off become one, so that the compiler can share their products.
    flat = basis.ravel()
    basis = flat[np.isclose(flat[:, None], flat, 0, 1e-15).argmax(axis=1)].reshape(basis.shape)
    common = np.sort(basis, axis=1)[:, 1]
    rest = basis - common[:, None]
    if np.count_nonzero(rest) > len(basis):
        return ""
    return tables({"COMMON": common, "REST": rest, "RULE": rule.weights})


def _slopes(rule: Quadrature) -> tuple[Array, np.ndarray]:
    """Return the basis's derivatives, and their nodes if only some of them count.

    At a node of a quadrilateral or a hexahedron, only the nodes on a line through it do.
    """
    slopes = rule.basis[1:]
    if not rule.collocated:
        return slopes, np.empty(0, dtype=np.int32)
    terms = (abs(slopes) > 1e-10).sum(axis=2).max()
    neighbours = np.argsort(-abs(slopes), axis=2)[..., :terms]
    return np.take_along_axis(slopes, neighbours, axis=2), neighbours.astype(np.int32)
