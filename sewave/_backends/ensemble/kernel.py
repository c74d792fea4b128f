"""Assembly of all lanes in one pass over the cells, by C generated from the UFL."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

from sewave._backends.ensemble.integrands import Integrands, Quadrature
from sewave._backends.ensemble.library import c_library, vector_width
from sewave._backends.ensemble.printer import Printer
from sewave._backends.layout import Layout, address, zeros
from sewave._base.checks import Array
from sewave._base.jit import Tabulator


class Kernel:
    """An assembler of cell integrals. What depends on space alone is tabulated when it is made."""

    def __init__(
        self,
        layout: Layout,
        integrands: Integrands,
        rule: Quadrature,
        inputs: Sequence[Any],
        kinds: dict[Any, str],
        lanes: int,
    ) -> None:
        self._layout, self._lanes, self._width = layout, lanes, vector_width(lanes)
        printer = Printer(integrands.scalars, kinds, self._width)
        self._fields = [inputs.index(symbol) for symbol in printer.fields]
        self._increments = [inputs.index(symbol) for symbol in printer.increments]
        self._constants = printer.constants
        self._outputs = len(integrands.scalars) // layout.components if integrands.linear else 0

        sizes = {
            "DIM": layout.components, "NODES": rule.basis.shape[2], "POINTS": len(rule.weights),
            "AFFINE": int(rule.affine), "FIELDS": len(self._fields), "OUTPUTS": self._outputs,
            "INCREMENTS": len(self._increments), "COLUMNS": len(printer.tabulated),
        }  # fmt: skip
        definitions = [f"#define {name} {size}" for name, size in sizes.items()]
        weights = rule.weights * rule.basis[0].T if self._outputs else rule.weights[None]
        tables = {"BASIS": rule.basis[0], "SLOPES": rule.basis[1:], "WEIGHTS": weights}
        definitions += [_c_array(name, values) for name, values in tables.items()]
        self._assemble = c_library(
            "cells.c", lanes, "\n".join([*definitions, printer.code])
        ).assemble

        table = inverses = np.empty(0)
        if printer.tabulated:
            expression = ufl.as_vector(printer.tabulated)
            table = Tabulator(layout.space.mesh, expression, rule.points)(rule.cells)
        if printer.uses_gradients:
            inverses = np.linalg.inv(rule.jacobians)
        self._arrays = [
            np.ascontiguousarray(a) for a in (rule.dofmap, rule.volumes, inverses, table)
        ]
        self._mesh = [len(rule.cells), *(address(array) for array in self._arrays)]

    def __call__(self, batches: Sequence[Array]) -> list[Array]:
        """Assemble, given a batch for each input."""
        layout, lanes = self._layout, self._lanes
        inputs = [layout.ghosted(batches[k]) for k in self._fields]
        inputs += [batches[k] for k in self._increments]
        outputs = [zeros(layout.local_rows, lanes) for _ in range(self._outputs)] or [
            zeros(1, lanes)
        ]
        constants = np.array(
            [symbol.value[index] for symbol, index in self._constants], dtype=float
        )
        addresses = np.array([address(batch) for batch in inputs + outputs], dtype=np.uintp)
        self._assemble(*self._mesh, address(constants), lanes // self._width, address(addresses))
        return (
            [layout.summed(o) for o in outputs] if self._outputs else [layout.total(outputs[0][0])]
        )


def _c_array(name: str, values: Array) -> str:
    shape = "".join(f"[{n}]" for n in values.shape)
    body = str(values.tolist()).replace("[", "{").replace("]", "}")
    return f"static const double {name}{shape} = {body};"
