"""Compiled code computes what the mathematics says, whatever the literals and the C flags."""

import math
import operator
import random

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from problems import BACKENDS, SLOW_WAVES, box, distance, wave
from ufl.algorithms import expand_derivatives, expand_indices

import sewave
from sewave._base.jit import Tabulator, compile_form
from sewave._kernels import library
from sewave._kernels.integrands import Integrands, Quadrature
from sewave._kernels.kernel import Kernel
from sewave._mesh.layout import Layout

PATH = sewave.BrownianPath.draw(0.5, 4)
FAST_MATH = "-march=native -ffast-math"


class RandomUfl:
    """Seeded expressions of given scalars, ints and floats, whose values are finite."""

    def __init__(self, seed, leaves):
        self.random, self.leaves = random.Random(seed), leaves
        self.pick = self.random.choice

    def number(self):
        return self.pick([1, 2, 3, 7, 100_000, 0.5, 1.75])

    def condition(self):
        compare = self.pick([ufl.lt, ufl.le, ufl.gt, ufl.ge, ufl.eq, ufl.ne])
        one = compare(self.pick(self.leaves), self.pick([0, 1, 0.5, -1]))
        other = ufl.lt(self.pick(self.leaves), 1)
        return self.pick([one, one, ufl.Not(one), ufl.And(one, other), ufl.Or(one, other)])

    def positive(self):
        """Return a choice between literals, from scalar or tensor branches."""
        numbers = [self.number() for _ in range(4)]
        branches = self.pick(
            [
                numbers[:2],
                [ufl.as_vector(numbers[:2]), ufl.as_vector(numbers[2:])],
                [ufl.Identity(2), numbers[0] * ufl.Identity(2)],
            ]
        )
        choice = ufl.conditional(self.condition(), *map(ufl.as_ufl, branches))
        return (
            ufl.inner(choice, choice) if self.pick([0, 1]) else choice[(1,) * len(choice.ufl_shape)]
        )

    def scalar(self, depth):
        if depth == 0:
            return self.pick([self.pick(self.leaves), self.positive(), self.positive()])
        a, b = self.scalar(depth - 1), self.scalar(self.random.randrange(depth))
        binary = self.pick([operator.add, operator.sub, operator.mul, ufl.min_value, ufl.max_value])
        return self.pick(
            [
                lambda: binary(a, b),
                lambda: binary(a, self.number()),
                lambda: a / self.positive(),
                lambda: a / self.number(),
                lambda: self.positive() ** self.pick([-1, 2, 0.5]),
                lambda: self.pick([ufl.sqrt, ufl.ln])(self.positive()),
                lambda: self.pick([abs, ufl.sign, ufl.atan, ufl.tanh])(a),
                lambda: ufl.conditional(self.condition(), a, b),
            ]
        )()


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2))])
def test_random_ufl_has_ufls_own_value_in_both_backends(seed):
    mesh, count = box(n=1), 40
    space = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    u, cellwise = fem.Function(space), fem.Function(fem.functionspace(mesh, ("DG", 0)))
    size, weights = fem.Constant(mesh, 0.25), fem.Constant(mesh, np.zeros(count))
    values = {u: (0.625, -1.375), cellwise: 0.75, size: 0.25}
    u.x.array[:], cellwise.x.array[:] = np.tile(values[u], 4), values[cellwise]

    # The kernel computes what holds u or a Constant, and leaves to FFCx what is in space alone.
    makers = [RandomUfl(seed, [u[0], u[1], size, cellwise]), RandomUfl(seed + 9, [cellwise])]
    terms = [makers[k % 2].scalar(2) for k in range(count)]
    mean = sum(weights[k] * term for k, term in enumerate(terms)) / 4 * ufl.dx(degree=1)
    rule, form = Quadrature(space, 1), compile_form(mean)
    kinds = {u: "field", size: "time", weights: "time"}
    kernel = Kernel(Layout(space), Integrands.of([mean], space), rule, kinds, 1)
    for weights.value, term in zip(np.eye(count), terms, strict=True):
        scalar = expand_indices(expand_derivatives(ufl.as_ufl(term)))
        expected = pytest.approx(scalar((0.0, 0.0), values), rel=1e-12, abs=1e-13)
        given = {u: u.x.array[:, None], size: size.value, weights: weights.value}
        assert kernel(given)[0][0] == expected, str(term)
        assert fem.assemble_scalar(form) == expected, str(term)


def test_integers_that_ufl_makes_or_multiplies_are_real_too():
    mesh = box(n=1)
    x = ufl.SpatialCoordinate(mesh)[0]
    slope, large = abs(x + 2).dx(0), ufl.as_vector([10**10, 0])
    half = ufl.conditional(x < 5, ufl.as_vector([3, 1]), ufl.as_vector([1, 1]))[0] / 2
    table = Tabulator(mesh, ufl.as_vector([slope / (slope + slope), half]), np.zeros((1, 2)))
    assert table(np.arange(1)).ravel().tolist() == [0.5, 1.5]
    form = compile_form(ufl.dot(large, large) * x**2 * ufl.dx)
    assert fem.assemble_scalar(form) == pytest.approx(4e20 / 3)


def test_a_traction_with_integers_in_its_branches():
    mesh = box()
    side = dmesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 1))
    domain = sewave.Domain(mesh, facet_tags=dmesh.meshtags(mesh, 1, np.sort(side), 1))

    def end(number):
        def traction(t):
            early, late = (ufl.as_vector([number(n), number(1)]) for n in (3, 1))
            return ufl.conditional(t < 0.3, early, late) / number(2)

        problem = sewave.Problem(domain, SLOW_WAVES, clamped=False, tractions={1: traction})
        return sewave.solve(problem, PATH).u

    assert distance(end(int), end(float)) < 1e-14


@pytest.mark.parametrize("backend", BACKENDS)
def test_minimum_and_maximum_pass_nan_on_and_a_branch_not_taken_does_not(backend):
    mesh = box(n=2)
    x, on = ufl.SpatialCoordinate(mesh)[0], fem.Constant(mesh, np.ones(8))

    def diffusion(u, t):
        cases = [
            pick(*pair)
            for nan in (ufl.sqrt(-1 - u[0] ** 2), ufl.sqrt(x - 2))
            for pick in (ufl.min_value, ufl.max_value)
            for pair in ((0, nan), (nan, 0))
        ]
        return sum(ufl.conditional(on[k] > 0, case, 0.1) for k, case in enumerate(cases)) * u

    problem = wave(mesh, drift=None, diffusion=diffusion)
    options = dict(scheme=sewave.ImplicitEuler(), backend=backend)
    on.value = np.zeros(8)
    assert np.isfinite(sewave.solve(problem, PATH, **options).u.x.array).all()
    for on.value in np.eye(8):
        with pytest.raises(sewave.SolverError, match="NaN"):
            sewave.solve(problem, PATH, **options)


@pytest.mark.parametrize("flags", [None, "", FAST_MATH])
def test_sine_and_cosine_are_libms_for_any_argument(flags, monkeypatch):
    if flags is not None:
        monkeypatch.setenv("SEWAVE_CFLAGS", flags)
    rng = np.random.default_rng(0)
    sizes = [1e-200, 0.2, 1.0, 1e3, 1.5e5, 1e9, 1e15, 1e300]
    x = np.concatenate([size * rng.uniform(-7, 7, 800) for size in sizes])
    sines, cosines, _ = results = library.compiled_functions(x)
    assert (abs(sines - np.sin(x)) <= 1e-15 * np.minimum(abs(x), 1)).all()
    assert (abs(cosines - np.cos(x)) <= 1e-15).all()
    order = rng.permutation(len(x))  # no sample depends on the others in its batch
    assert (library.compiled_functions(x[order]) == results[:, order]).all()


@pytest.mark.slow
def test_fast_math_flags_change_neither_the_answer_nor_the_process(monkeypatch):
    expected = sewave.solve(wave(), PATH)
    monkeypatch.setenv("SEWAVE_CFLAGS", f"{FAST_MATH} -funsafe-math-optimizations")
    found = sewave.solve(wave(), PATH, backend="ensemble")
    assert distance(found.u, expected.u) < 1e-12
    assert math.ulp(0.0) * float("2") > 0


@pytest.mark.slow
def test_fast_math_flags_do_not_reach_ffcx(mpirun, tmp_path):
    source = """
        import math, sys, ufl
        from dolfinx import fem
        from problems import box
        from sewave._base.jit import compile_form
        x = ufl.SpatialCoordinate(box(n=1))[0]
        area = fem.assemble_scalar(compile_form(ufl.max_value(ufl.sqrt(x - 2), 1) * ufl.dx))
        print(area, sys.float_info.min / 2 > 0)
        """
    printed = mpirun(1, source, CFLAGS="-ffast-math", XDG_CACHE_HOME=str(tmp_path))
    assert printed.split() == ["nan", "True"]


@pytest.mark.slow
def test_a_compiler_that_insists_on_fast_math_is_refused(monkeypatch, tmp_path):
    compiler = tmp_path / "cc"
    compiler.write_text('#!/bin/sh\nexec cc "$@" -ffast-math\n')
    compiler.chmod(0o755)
    problem = wave()
    sewave.solve(problem, PATH)  # FFCx's part is compiled by the real one
    monkeypatch.setenv("CC", str(compiler))
    with pytest.raises(ValueError, match="IEEE"):
        sewave.solve(problem, PATH, backend="ensemble")
    assert math.ulp(0.0) * float("2") > 0
