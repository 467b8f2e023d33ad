"""The design problems are the ones in the literature. No swarm runs here."""

import functools
import itertools
import runpy
from decimal import Decimal
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import optimize, signal

FOLDER = Path(__file__).parents[2] / "problems"

# The best value and point, as text, so that the number of printed digits is known. A number that
# is not text is exact: a whole number, or a bound.
PUBLISHED = {
    "welded_beam": ("1.724852", {
        "weld_thickness": "0.205730", "weld_length": "3.470489",
        "bar_height": "9.036624", "bar_width": "0.205730",
    }),
    "pressure_vessel": ("6059.714335", {
        "shell": 13, "head": 7, "radius": "42.098446", "length": "176.636596",
    }),
    "tension_spring": ("0.012665233", {
        "wire_diameter": "0.051689", "coil_diameter": "0.356718", "coils": "11.288966",
    }),
    "speed_reducer": ("2994.471066", {
        "face_width": 3.5, "module": 0.7, "teeth": 17, "length_1": 7.3, "length_2": "7.715320",
        "diameter_1": "3.350215", "diameter_2": "5.286654",
    }),
    "gear_train": ("2.7008571e-12", {
        "driver_1": 16, "driver_2": 19, "follower_1": 43, "follower_2": 49,
    }),
    "ten_bar_truss": ("5060.85", {
        "area": ["30.52", 0.1, "23.20", "15.22", 0.1, "0.551", "7.457", "21.04", "21.53", 0.1],
    }),
}  # fmt: skip


@functools.cache
def load(name):
    return runpy.run_path(str(FOLDER / f"{name}.py"))


def flattened(problem):
    """The bounds as vectors, and the objective followed by the constraints as a function of one."""
    lower, unravel = ravel_pytree(problem.lower)
    values = jax.jit(lambda x: ravel_pytree(problem.evaluate(unravel(x)))[0])
    return np.array(lower), np.array(ravel_pytree(problem.upper)[0]), values


def rounding(printed):
    """Half a unit in the last printed place."""
    return 0.5 * 10.0 ** Decimal(printed).as_tuple().exponent if isinstance(printed, str) else 0.0


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_point_gives_the_published_value_and_is_feasible_to_its_digits(name):
    problem, (value, point) = load(name)["problem"], PUBLISHED[name]
    assert problem.optimum == float(value)
    assert point.keys() == problem.lower.keys()
    lower, upper, values = flattened(problem)
    printed = jax.tree.leaves(point)
    x = np.array([float(number) for number in printed])
    assert np.all((lower <= x) & (x <= upper))
    allowed = np.abs(jax.jacfwd(values)(x)) @ [rounding(number) for number in printed]
    found = np.array(values(x))
    assert abs(found[0] - float(value)) <= allowed[0] + rounding(value)
    assert np.all(found[1:] <= allowed[1:] + 1e-15)


@pytest.mark.parametrize(
    ("name", "whole"),
    [
        ("pressure_vessel", {"shell", "head"}),
        ("speed_reducer", {"teeth"}),
        ("gear_train", {"driver_1", "driver_2", "follower_1", "follower_2"}),
    ],
)
def test_counts_are_whole_numbers(name, whole):
    assert {key for key, flag in load(name)["problem"].integer.items() if flag} == whole


def test_no_gear_train_beats_the_published_one():
    problem, teeth = load("gear_train")["problem"], np.arange(12.0, 61.0)
    products = np.unique(np.outer(teeth, teeth))  # only each pair's product matters
    trains = {"driver_1": products[:, None], "driver_2": 1, "follower_1": products, "follower_2": 1}
    assert problem.objective(trains).min() == pytest.approx(problem.optimum, rel=1e-7, abs=0)


def test_pid_simulation_agrees_with_scipy():
    pid = load("pid_controller")
    period, steps = pid["PERIOD"], pid["STEPS"]
    kp, ki, kd = 2.0, 0.7, 1.5
    numerator, denominator, _ = signal.cont2discrete(([1], [1, 3, 3, 1]), period, method="zoh")
    numerator = numerator[0]
    # With q the delay of one sample, (1 - q) control = forward(q) setpoint - feedback(q) output.
    forward = np.array([kp + ki * period, -kp, 0])
    feedback = forward + kd / period * np.array([1, -2, 1])
    loop = np.convolve(denominator, [1, -1, 0]) + np.convolve(numerator, feedback)
    output = signal.lfilter(np.convolve(numerator, forward), loop, np.ones(steps))
    control = signal.lfilter(np.convolve(denominator, forward), loop, np.ones(steps))

    gains = {"proportional": kp, "integral": ki, "derivative": kd}
    np.testing.assert_allclose(pid["step_response"](gains), [output, control], atol=1e-9)
    found = pid["problem"].evaluate(gains)
    assert found.objective == pytest.approx(period * np.sum((1 - output) ** 2))
    assert found.inequality["overshoot"] == pytest.approx(output.max() - 1.05)
    assert found.inequality["effort"] == pytest.approx(np.abs(control).max() - 3)


def test_both_pid_limits_are_active_at_the_optimum():
    lower, upper, values = flattened(load("pid_controller")["problem"])
    found = optimize.minimize(
        lambda x: float(values(x)[0]),
        np.ones(3),
        method="SLSQP",
        bounds=optimize.Bounds(lower, upper),
        constraints={"type": "ineq", "fun": lambda x: -np.array(values(x))[1:]},
        tol=1e-10,
    )
    assert np.all((lower < found.x) & (found.x < upper))
    np.testing.assert_allclose(values(found.x)[1:], [0, 0], atol=1e-7)


def test_the_furnace_walls_optimum_is_that_of_its_linear_programmes():
    wall = load("furnace_wall")
    drop, found = wall["FURNACE"] - wall["ROOM"], []
    for order, skin in itertools.product(itertools.permutations(range(4)), wall["SKINS"].values()):
        order, outer = np.array(order), 1 / skin["cooling"]
        each = 1 / wall["CONDUCTIVITY"][order]
        # Each face needs its share of the whole resistance before it.
        needed = (wall["FURNACE"] - np.r_[wall["HOTTEST"][order], wall["SAFE_TO_TOUCH"]]) / drop
        rows = np.vstack([(needed[:, None] - np.tri(5, 4, -1)) * each, np.ones(4)])
        best = optimize.linprog(wall["PRICE"][order], rows, np.r_[-needed * outer, 0.6])
        if best.success:
            shares = best.x[np.argsort(order)] / best.x.sum()
            x = {"order": order, "shares": shares, "thickness": best.x.sum(), "skin": skin}
            found.append((best.fun + skin["price"], x))
    least, x = min(found, key=lambda pair: pair[0])
    cost, too_hot, _ = wall["problem"].evaluate(x)
    assert ravel_pytree(too_hot)[0].max() < 1e-9
    np.testing.assert_allclose([cost, wall["problem"].optimum], least, rtol=1e-8)
