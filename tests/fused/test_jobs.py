"""Every kind of job under both compilers."""

import runpy

import chex
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from support import DISC, ROOT, SWARMS, flat_and_traced, python, so_far

import jaxpso
from jaxpso import Problem, minimize, pareto, suites
from jaxpso._core import machine
from jaxpso._engine.evaluator import call_functions
from jaxpso._jax.cache import Cache
from jaxpso._jobs import compiled_runner

ALGORITHMS = [*SWARMS, "lshade", "cmaes", "hybrid"]
# Fused code has no complex numbers. By Parseval's theorem this is 8 |x - centre|².
SPECTRUM = Problem(lambda x, c: (abs(jnp.fft.fft(x - c)) ** 2).sum(), [-1] * 8, 1, args=0.3)


def under(compiler, function, *arguments, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXPSO_COMPILER", compiler)
        return function(*arguments, **options)


def assert_compilers_agree(function, *arguments, **options):
    fused, xla = (under(each, function, *arguments, **options) for each in ("fused", "xla"))
    assert (fused.settings["compiler"], xla.settings["compiler"]) == ("fused", "xla")
    np.testing.assert_array_equal(fused.evals, xla.evals)
    # Micro-PSO's mutation, and normal numbers, are computed in float32.
    chex.assert_trees_all_close((fused.x, fused.fun), (xla.x, xla.fun), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "problem", ["g05", *(pytest.param(n, marks=pytest.mark.slow) for n in ["rc18", "c04", "tp2"])]
)
@pytest.mark.parametrize("name", ALGORITHMS)
def test_an_algorithms_first_generations_agree(name, problem):
    algorithm = getattr(jaxpso, name)()
    evals = {"lshade": 600, "cmaes": 60, "hybrid": 60}.get(name) or 4 * algorithm.size
    assert_compilers_agree(minimize, suites.get(problem), algorithm, runs=2, max_evals=evals)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nsga2", "mopso"])
def test_so_do_those_of_a_front(name):
    algorithm = getattr(pareto, name)()
    assert_compilers_agree(pareto.minimize, suites.get("mw2"), algorithm, max_evals=400)


def every_problem():
    yield from (pytest.param(name, id=name) for name in (*suites.names(), *suites.names("mw")))
    yield from (pytest.param(path, id=path.stem) for path in sorted(ROOT.glob("problems/*.py")))


@pytest.mark.slow
@pytest.mark.parametrize("source", list(every_problem()))
def test_fused_code_gives_every_problems_values(source):
    problem = suites.get(source) if isinstance(source, str) else runpy.run_path(source)["problem"]
    flat, functions = flat_and_traced(
        problem._with(_front_size=10) if is_a_front(problem) else problem
    )
    shares = np.random.default_rng(0).uniform(size=(flat.box.size, 11))
    lower, upper = flat.box.search_bounds()
    points = flat.box.points(lower + shares * (upper - lower))
    cache = Cache(functions, np.asarray(points), fuses=True)
    found, expected = (
        cache.call(type(functions).at_columns),
        under("xla", call_functions, functions, points),
    )
    assert cache.compiler == "fused"
    for ours, theirs in zip(found, expected, strict=True):
        size = np.nanmax(abs(np.where(np.isfinite(theirs), theirs, 0)), initial=0)
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-11 * size)


def is_a_front(problem):
    if problem.variables is not None:
        return False
    values = jax.eval_shape(lambda: problem.evaluate(problem.lower).objective)
    return sum(leaf.size for leaf in jax.tree.leaves(values)) > 1


@pytest.mark.as_users_compile
@pytest.mark.parametrize("name", ["psoepc", "hybrid"])
def test_the_bits_depend_on_neither_threads_nor_batch_nor_interface(name, monkeypatch):
    options = {"algorithm": getattr(jaxpso, name)(), "max_evals": 5000}
    usual = minimize(DISC, runs=9, **options)
    assert usual.settings["compiler"] == "fused"
    monkeypatch.setattr(machine, "count_cores", lambda: 5)
    chex.assert_trees_all_equal(minimize(DISC, runs=9, **options), usual)
    chex.assert_trees_all_equal(minimize(DISC, runs=2, **options), usual[:2])
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(9))
    solved = jax.jit(jax.vmap(lambda key: jaxpso.solve(DISC, key=key, **options).fun))(keys)
    np.testing.assert_allclose(solved, usual.fun, rtol=1e-13)


@pytest.mark.slow
def test_nor_on_what_was_compiled_before():
    job = "print(jaxpso.minimize(jaxpso.suites.get('g02'), max_evals=5000).x.tobytes().hex())"
    others = "[jaxpso.minimize(jaxpso.suites.get(n), max_evals=300) for n in ('g19', 'g02')]"
    alone, later = (
        python("-c", f"import jaxpso; {text}").stdout for text in (job, f"{others}; {job}")
    )
    assert alone == later != ""


@pytest.mark.parametrize("order", [("xla", "fused"), ("fused", "xla")], ids="-".join)
def test_a_checkpoint_goes_on_under_the_other_compiler(order, tmp_path, monkeypatch):
    monkeypatch.setattr(compiled_runner, "SEGMENT_SECONDS", 0)
    job = {"algorithm": jaxpso.pso(), "runs": 2, "max_evals": 1000}
    early = under(order[0], minimize, DISC, checkpoint=tmp_path / "c", time_limit=0, **job)
    with pytest.warns(UserWarning, match=rf"compiler \(saved {order[0]}, now {order[1]}\)"):
        resumed = under(order[1], minimize, DISC, checkpoint=tmp_path / "c", **job)
    assert 0 < early.evals.sum() < resumed.evals.sum() and resumed.settings["compiler"] == order[1]
    np.testing.assert_allclose(resumed.x, minimize(DISC, **job).x, rtol=1e-9)
    assert minimize(DISC, checkpoint=tmp_path / "c", **job).settings["compiler"] == order[1]


def test_functions_that_only_xla_can_run_leave_the_default_solver_fused():
    centres = np.array([0.3, -0.2, 0.6])
    result = minimize(SPECTRUM, instances=centres, runs=2, max_evals=500)
    assert result.settings["compiler"] == "fused"
    np.testing.assert_allclose(result.x, centres[:, None, None] * np.ones((2, 8)), atol=1e-7)
    assert minimize(SPECTRUM, jaxpso.pso(), max_evals=100).settings["compiler"] == "xla"
    many = minimize(SPECTRUM, jaxpso.cmaes(), runs=16, max_evals=100_000, target=1e-7)
    assert many.settings["compiler"] == "xla" and many.fun.max() < 1e-6
    with pytest.raises(NotImplementedError, match=r"JAXPSO_COMPILER.*complex128"):
        under("fused", minimize, SPECTRUM, jaxpso.pso(), max_evals=100)


def test_their_error_reaches_the_caller_with_the_result_so_far():
    def fail(x):
        raise OSError("no licence")

    problem = Problem(lambda x: jax.pure_callback(fail, x, x, vmap_method="sequential"), 0, 1)
    assert so_far(minimize, problem, error=Exception, match="no licence").reason == "interrupted"


def test_a_swarm_on_large_arrays_is_left_to_xla():
    data = np.linspace(0, 1, 10**6)
    result = minimize(
        Problem(lambda x: ((x - data) ** 2).mean(), 0, 1), jaxpso.pso(), max_evals=100
    )
    assert result.settings["compiler"] == "xla"


def test_an_unknown_compiler_is_refused():
    with pytest.raises(ValueError, match=r"JAXPSO_COMPILER.*fused"):
        under("fuse", minimize, DISC)


def test_an_edit_to_the_formula_compiles_no_solver_again(monkeypatch):
    minimize(Problem(lambda x: (x**2).sum(), [-1] * 3, 1), max_evals=500)
    monkeypatch.setattr("jaxpso._engine.segment.advance_run", pytest.fail)
    edited = minimize(Problem(lambda x: jnp.cosh(x - 0.5).sum(), [-2] * 3, 2), max_evals=500)
    assert edited.fun == pytest.approx(3)


def test_a_repeated_study_of_16_jobs_compiles_nothing(compilations):
    for _ in range(2):
        compilations.clear()
        names = ["pso", "psoepc", "deps", "ipso"], ["g04", "g06", "g08", "g09"]
        jaxpso.compare(*names, runs=3, max_evals=800, progress=False)
    assert compilations == []


def nearest(radius, key):
    """The least of `x + y` on a disc is `-√2 radius`."""
    problem = Problem(jnp.sum, [-9, -9], 9, inequality=lambda x: x @ x - radius**2)
    return jaxpso.solve(problem, key=key, max_evals=400).fun


def test_a_search_and_its_analysis_are_one_custom_call_each_under_nested_vmaps_a_scan_and_grad():
    radii, keys = np.array([1.0, 2.0, 3.0]), jax.random.split(jax.random.key(0), 2)
    grid = jax.vmap(jax.vmap(jax.value_and_grad(nearest), (None, 0)), (0, None))
    program = jax.jit(lambda radii: jax.lax.map(lambda scale: grid(scale * radii, keys), radii[:2]))
    assert program.lower(radii).as_text().count("custom_call @fused_") == 2
    values, slopes = program(radii)
    np.testing.assert_allclose(values[..., 1], -(2**0.5) * np.outer(radii[:2], radii), rtol=1e-8)
    np.testing.assert_allclose(slopes, -(2**0.5), rtol=1e-6)


@pytest.mark.slow
def test_an_exported_solve_calls_no_code_of_this_process():
    exported = jax.export.export(jax.jit(nearest))(2.0, jax.random.key(0))
    assert "@fused_" not in exported.mlir_module()
    assert exported.call(2.0, jax.random.key(0)) == pytest.approx(-2 * 2**0.5)
