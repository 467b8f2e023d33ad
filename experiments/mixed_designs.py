"""Small designs with counts, choices and constraints, as an engineer's simulator would give them.

Each function returns its figures by name. A design minimises one of them under limits on others,
and a front minimises two or three.
"""

import math
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxpso
from jaxpso.variables import Choice, Integer, Log, Real

Figures = dict[str, float]


class Design(NamedTuple):
    """A simulator, its variables, the figures to minimise, and the upper limits on others.

    A front has `corners`: about the best and the worst value of each objective along it.
    """

    simulate: Callable[..., Figures | None]
    variables: dict[str, Any]
    objectives: tuple[str, ...]
    limits: dict[str, float]
    corners: tuple[tuple[float, ...], tuple[float, ...]] | None = None

    def evaluate(self, x: dict[str, Any]) -> tuple[list[float], list[float]]:
        """The objectives and the inequalities, which are NaN if the simulator fails."""
        figures = self.simulate(**x) or dict.fromkeys([*self.objectives, *self.limits], math.nan)
        excesses = [figures[name] - limit for name, limit in self.limits.items()]
        return [figures[name] for name in self.objectives], excesses

    def as_problem(self) -> jaxpso.Problem:
        """The design as a black box."""

        def call(x: dict[str, Any]) -> jaxpso.Evaluation:
            objectives, excesses = self.evaluate(x)
            return jaxpso.Evaluation(objectives if self.corners else objectives[0], excesses)

        return jaxpso.black_box(jaxpso.Problem(call, variables=self.variables))


def _scatter(*numbers: float) -> float:
    """A standard normal number that is fixed by some others, like the noise of a seeded run."""
    return np.random.default_rng(zlib.crc32(np.array(numbers, float).tobytes())).normal()


def vessel(alloy: str, shell: int, head: int, radius: float, length: float) -> Figures:
    """A cylinder with round heads, of plates that come in sixteenths of an inch."""
    strength, price = {"mild": (1, 1), "low": (1.45, 1.3), "duplex": (2.1, 2.6)}[alloy]
    wall, cap = shell / 16, head / 16
    metal = 0.62 * wall * radius * length + 1.78 * cap * radius**2
    volume = math.pi * radius**2 * (length + 4 * radius / 3)
    return {
        "cost": price * metal + wall**2 * (3.2 * length + 19.8 * radius),
        "shell stress": 0.0193 * radius / wall / strength,
        "head stress": 0.00954 * radius / cap / strength,
        "minus volume": -volume / 1e6,
    }


def spring(wire: str, coils: int, thickness: float, diameter: float) -> Figures:
    """A helical spring under 900 newtons, in millimetres."""
    wires = {
        "music": (81e3, 2200, 0.145, 2.6),
        "oiled": (77e3, 1850, 0.187, 1.3),
        "silicon": (77e3, 1970, 0.108, 1.9),
        "bronze": (41e3, 910, 0.028, 8.0),
    }
    modulus, strength, exponent, price = wires[wire]
    index = diameter / thickness
    stress = (1 + 1.4 / index) * 8 * 900 * diameter / (math.pi * thickness**3)
    return {
        "cost": price * (coils + 2) * diameter * thickness**2 / 1e3,
        "stress": stress / (0.45 * strength / thickness**exponent),
        "rate": modulus * thickness**4 / (8 * diameter**3 * coils),
        "minus index": -index,
    }


def forest(trees: int, leaves: int, rate: float, share: float, decay: float, loss: str) -> Figures:
    """The error and the latency of boosted trees, as a seeded cross-validation measures them."""
    offset, best_product = {"square": (0.015, 9), "huber": (0, 20), "rank": (0.04, 5)}[loss]
    error = 0.3 + offset + 0.01 * math.log(trees * rate / best_product) ** 2 + 0.05 * rate**0.6
    error += 0.2 / leaves**0.7 + 4e-4 * leaves / (1 + decay**0.5) + 0.1 * (share - 0.65) ** 2
    error += 6e-4 * math.log(decay / 0.5) ** 2 + 8e-4 * _scatter(trees, leaves, rate, share, decay)
    return {"error": error, "latency": 0.002 * trees * math.log2(leaves)}


def heat_sink(metal: str, fan: str, fins: int, height: float, gauge: float) -> Figures | None:
    """Fins on a base of 80 mm, under 90 watts. The mesh fails if the gaps are too narrow."""
    metals = {"cast": (120, 2700, 4), "extruded": (205, 2700, 7), "copper": (390, 8900, 11)}
    conductivity, density, price = metals[metal]
    pressure, fan_price = {"quiet": (12, 1.0), "usual": (35, 2.2), "server": (110, 6.0)}[fan]
    gap = (0.08 - fins * gauge) / (fins - 1)
    if gap < 5e-4:
        return None
    speed = pressure / (12 * 1.9e-5 * 0.08 / gap**2 + math.sqrt(1.2 * pressure))
    film = 3.8 * math.sqrt(speed / 0.08) + 0.03 / gap
    reach = height * math.sqrt(2 * film / (conductivity * gauge))
    area = 2 * fins * height * 0.08 * math.tanh(reach) / reach
    flow = 1200 * speed * gap * height * (fins - 1)
    mass = density * 0.08 * (fins * gauge * height + 0.08 * 0.004)
    return {
        "cost": price * mass + fan_price + 0.02 * fins,
        "rise": 90 / (flow * -math.expm1(-film * area / flow)) + 900 / conductivity,
        "mass": mass,
    }


def valleys(layout: str, cells: int, u: float, v: float, w: float) -> Figures:
    """Several basins, which each layout moves and lifts."""
    layouts = {"a": (0, 1, 1.5), "b": (1.1, -1, 0.6), "c": (2.3, 0.5, 0), "d": (4, -0.4, 2.2)}
    phase, tilt, lift = layouts[layout]
    value = (v - 0.4 * u**2 + tilt * u + 1) ** 2 + 2 * math.cos(2.2 * u + phase) + 0.1 * u**2
    value += 0.03 * (cells - 7 - 2 * w) ** 2 + (w - 0.3 * tilt) ** 2
    return {"value": 5 + value + lift, "load": math.sin(u) + 0.3 * v - w + 0.05 * cells}


def pack(cell: str, series: int, parallel: int, bar: float, coolant: float) -> Figures:
    """A battery that must hold 5 kWh, and give 20 kW without overheating."""
    cells = {
        "energy": (3.6, 5.0, 0.030, 0.070),
        "power": (3.6, 3.0, 0.009, 0.062),
        "phosphate": (3.2, 6.0, 0.012, 0.140),
    }
    volts, charge, resistance, mass = cells[cell]
    count, current = series * parallel, 20e3 / (series * volts)
    heat = current**2 * series * (resistance / parallel + 2e-3 / bar)
    return {
        "mass": count * mass + 0.004 * bar * series + 1.5 * coolant**0.8,
        "minus energy": -count * volts * charge / 1e3 * (1 - min(heat / 20e3, 0.9)),
        "rise": heat / (0.05 * count * coolant**0.5 + 5),
    }


def girder(metal: str, section: str, braces: int, depth: float, wall: float) -> Figures:
    """A span of 6 m under 30 kN, with braces against lateral buckling."""
    metals = {
        "s275": (210e9, 275e6, 7850, 1.0),
        "s690": (210e9, 690e6, 7850, 1.7),
        "6082": (70e9, 250e6, 2700, 3.6),
    }
    modulus, strength, density, price = metals[metal]
    sections = {"I": (2.4, 0.43, 0.06), "box": (3.2, 0.47, 0.5), "tube": (3.14, 0.39, 1)}
    of_area, of_inertia, sideways = sections[section]
    inertia = of_inertia * wall * depth**3
    buckling = math.pi**2 * modulus * sideways * inertia * depth / 2 * ((braces + 1) / 6) ** 2
    return {
        "cost": 6 * price * density * of_area * wall * depth + 9 * braces,
        "stress": 45e3 * depth / 2 / inertia / strength + 45e3 / buckling,
        "sag": 30e3 * 6**3 / (48 * modulus * inertia),
        "slenderness": depth / wall / math.sqrt(modulus / strength),
    }


def pipeline(lining: str, stations: int, bore: float, wall: float, heating: float) -> Figures:
    """Oil over 300 km, which is thinner if it is heated."""
    roughness, price, hottest = {"bare": (1, 1, 90), "epoxy": (0.7, 1.1, 35)}[lining]
    speed = 0.4 / (math.pi * bore**2 / 4)
    reynolds = speed * bore / (2e-4 * math.exp(-heating / 25))
    friction = 0.316 / reynolds**0.25 + 0.006 * roughness
    drop = friction * 3e5 / bore * 440 * speed**2
    return {
        "cost": 1.1e4 * price * bore * wall + 6 * stations + 1.3e-6 * drop + 0.25 * heating,
        "stress": (drop / stations + 1e6) * bore / (2 * wall) / 2.5e8,
        "heating": heating / hottest,
    }


def network(
    layers: int, width: int, batch: int, rate: float, dropout: float, optimiser: str, unit: str
) -> Figures | None:
    """The loss and the memory of a small network. Its training diverges at a high rate."""
    best_rate, offset = {"sgd": (0.05, 0.03), "adam": (1e-3, 0), "lion": (2e-4, 0.01)}[optimiser]
    excess = math.log(rate / (best_rate * (batch / 128) ** 0.5))
    if excess > 3.5:
        return None
    size = layers * width**2
    loss = 0.2 + offset + 1.2 / size**0.2 + 0.02 * excess**2 / (1 + 0.05 * excess**2)
    loss += 0.4 * (dropout - 0.025 * math.log(size)) ** 2 + 0.01 * math.log(layers / 4) ** 2
    loss += {"relu": 0.008, "gelu": 0, "tanh": 0.007 * layers}[unit] + 2e-5 * batch
    loss += 1e-3 * _scatter(layers, width, batch, rate, dropout)
    return {"loss": loss, "memory": (12 * size + 40 * batch * layers * width) / 1e6}


def reactor(catalyst: str, solvent: str, tanks: int, kelvin: float, hours: float) -> Figures:
    """Stirred tanks in series, in which the product goes on to a by-product."""
    catalysts = {
        "nickel": (0.5, 7e3, 0.10, 1),
        "palladium": (4, 5e3, 0.30, 9),
        "copper": (0.15, 9e3, 0.01, 0.6),
        "platinum": (2.5, 6e3, 0.08, 14),
    }
    speed, barrier, side, price = catalysts[catalyst]
    boost, boils = {"water": (0.6, 373), "ethanol": (1.3, 351), "toluene": (1, 384)}[solvent]
    first = boost * speed * math.exp(barrier * (1 / 350 - 1 / kelvin)) * hours / tanks
    second = side * math.exp(1.1e4 * (1 / 350 - 1 / kelvin)) * hours / tanks
    feed, product = 1.0, 0.0
    for _ in range(tanks):
        feed /= 1 + first
        product = (product + first * feed) / (1 + second)
    return {
        "waste": 1 - product,
        "cost": 2 * tanks + 3 * hours**0.6 + price + 4 * math.exp((kelvin - boils) / 25),
    }


def laminate(repeats: int, core: float, fibre: str, **plies: str) -> Figures:
    """A sandwich plate whose skins repeat four plies."""
    stiffness, density = {"glass": (40, 2.0), "carbon": (130, 1.6)}[fibre]
    angles = np.radians([float(each) for each in plies.values()])
    ply = 0.125 * repeats
    weights = 2 * stiffness * ply * (core / 2 + ply * np.arange(0.5, 4)) ** 2
    along, across = np.cos(angles) ** 2, np.sin(angles) ** 2
    return {
        "mass": 8 * ply * density + 0.09 * core,
        "sag": 2e4 / (weights @ (along**2 + 0.07)) + 8 / core,
        "buckling": 3e4 / (weights @ (0.3 * along**2 + 4 * along * across + across**2 + 0.1)),
        "strain": 30 / (stiffness * ply * (across**2 + 0.07).sum()),
    }


def switches(**x: float) -> Figures:
    """Six units, each with a switch and a level, that must meet a demand."""
    is_on, levels = (np.array([x[f"{name}{k}"] for k in range(6)]) for name in ("on", "level"))
    output = is_on * levels * [5, 3, 4, 2, 6, 3.5]
    running = output @ [1.0, 1.6, 1.2, 2.0, 0.8, 1.3] + is_on @ [4, 1, 2.5, 0.5, 7, 2]
    return {
        "cost": running + 3 * ((levels - 0.6) ** 2).sum(),
        "minus output": -output.sum(),
        "smoke": output @ [0.9, 0.2, 0.6, 0.1, 1.0, 0.5],
    }


def truss(left: float, right: float, height: float) -> Figures:
    """Two bars that hold 100 kN."""
    lengths = math.hypot(4, height), math.hypot(1, height)
    stress = max(20 * lengths[0] / left, 80 * lengths[1] / right) / height
    return {"volume": left * lengths[0] + right * lengths[1], "stress": stress}


def pieces(**x: float) -> Figures:
    """A front in several pieces, whose designs lie on a curve."""
    first, *others = x.values()
    distance = 1 + 2 * sum((each - 0.3 - 0.3 * first) ** 2 for each in others)
    second = distance - math.sqrt(first * distance) - 0.6 * first * math.sin(6 * math.pi * first)
    return {"first": first, "second": second}


def bracket(weld: float, length: float, depth: float, width: float) -> Figures:
    """A welded cantilever."""
    shear = 4240 / (weld * length) * (1 + (14 + length / 2) / math.hypot(length, weld + depth))
    return {
        "cost": 1.1 * weld**2 * length + 0.048 * depth * width * (14 + length),
        "sag": 2.2 / (depth**3 * width),
        "shear": shear,
        "stress": 504e3 / (depth**2 * width),
        "overhang": weld - width,
    }


def octant(**x: float) -> Figures:
    """Three objectives on a part of a sphere."""
    first, second, *others = x.values()
    radius = 1 + sum((each - 0.35) ** 2 for each in others)
    up, around = first * math.pi / 2, second * math.pi / 2
    flat = radius * math.cos(up)
    return {"x": flat * math.cos(around), "y": flat * math.sin(around), "z": radius * math.sin(up)}


def _choices(**options: str) -> dict[str, Choice]:
    return {name: Choice(words.split()) for name, words in options.items()}


def _shares(count: int) -> dict[str, Real]:
    return {f"x{k}": Real(0, 1) for k in range(count)}


_VARIABLES: dict[Callable[..., Any], dict[str, Any]] = {
    vessel: _choices(alloy="mild low duplex")
    | {"shell": Integer(2, 40), "head": Integer(2, 40)}
    | {"radius": Real(10, 100), "length": Real(10, 240)},
    spring: _choices(wire="music oiled silicon bronze")
    | {"coils": Integer(3, 40), "thickness": Real(2, 12), "diameter": Real(15, 90)},
    forest: _choices(loss="square huber rank")
    | {
        "trees": Integer(10, 3000, log=True),
        "leaves": Integer(2, 512, log=True),
        "rate": Log(1e-3, 1),
    }
    | {"share": Real(0.2, 1), "decay": Log(1e-4, 1e3)},
    heat_sink: _choices(metal="cast extruded copper", fan="quiet usual server")
    | {"fins": Integer(5, 60), "height": Real(0.01, 0.08), "gauge": Real(3e-4, 3e-3)},
    valleys: _choices(layout="a b c d")
    | {"cells": Integer(1, 20), "u": Real(-4, 4), "v": Real(-4, 4), "w": Real(-2, 2)},
    pack: _choices(cell="energy power phosphate")
    | {"series": Integer(12, 110), "parallel": Integer(1, 30)}
    | {"bar": Real(2, 60), "coolant": Log(0.1, 20)},
    girder: _choices(metal="s275 s690 6082", section="I box tube")
    | {"braces": Integer(0, 8), "depth": Real(0.08, 0.6), "wall": Real(0.002, 0.025)},
    pipeline: _choices(lining="bare epoxy")
    | {"stations": Integer(1, 15), "bore": Real(0.3, 1.2)}
    | {"wall": Real(0.004, 0.03), "heating": Real(0, 80)},
    network: _choices(optimiser="sgd adam lion", unit="relu gelu tanh")
    | {
        "layers": Integer(1, 12),
        "width": Integer(16, 2048, log=True),
        "batch": Integer(8, 1024, log=True),
    }
    | {"rate": Log(1e-5, 1), "dropout": Real(0, 0.7)},
    reactor: _choices(catalyst="nickel palladium copper platinum", solvent="water ethanol toluene")
    | {"tanks": Integer(1, 8), "kelvin": Real(300, 420), "hours": Log(0.05, 50)},
    laminate: _choices(fibre="glass carbon", **dict.fromkeys("abcd", "0 30 45 60 90"))
    | {"repeats": Integer(1, 10), "core": Real(2, 40)},
    switches: {f"on{k}": Integer(0, 1) for k in range(6)}
    | {f"level{k}": Real(0.2, 1) for k in range(6)},
    truss: {"left": Real(1e-4, 0.01), "right": Real(1e-4, 0.01), "height": Real(1, 3)},
    pieces: _shares(6),
    bracket: {"weld": Real(0.125, 5), "length": Real(0.1, 10)}
    | {"depth": Real(0.1, 10), "width": Real(0.125, 5)},
    octant: _shares(7),
}


def _pose(simulate: Any, objectives: str, limits: Figures, *corners: Any) -> tuple[str, Design]:
    goals = tuple(objectives.split(", "))
    design = Design(simulate, _VARIABLES[simulate], goals, limits, corners or None)
    return simulate.__name__.replace("_", " "), design


# In each table, the second half was set aside while the solver's settings were chosen.
DESIGNS = dict(
    [
        _pose(vessel, "cost", {"shell stress": 1, "head stress": 1, "minus volume": -1.296}),
        _pose(spring, "cost", {"stress": 1, "rate": 25, "minus index": -4}),
        _pose(forest, "error", {"latency": 2}),
        _pose(heat_sink, "cost", {"rise": 35, "mass": 0.3}),
        _pose(valleys, "value", {"load": 0}),
        _pose(pack, "mass", {"minus energy": -5, "rise": 25}),
        _pose(girder, "cost", {"stress": 1, "sag": 0.02, "slenderness": 2.5}),
        _pose(pipeline, "cost", {"stress": 1, "heating": 1}),
        _pose(network, "loss", {"memory": 8}),
        _pose(reactor, "waste", {"cost": 22}),
        _pose(laminate, "mass", {"sag": 1.2, "buckling": 0.8, "strain": 1}),
        _pose(switches, "cost", {"minus output": -10, "smoke": 6}),
    ]
)
FRONTS = dict(
    [
        _pose(truss, "volume, stress", {"stress": 1e5}, (0.00404, 8430.0), (0.0514, 100000.0)),
        _pose(pieces, "first, second", {}, (0, -0.32), (0.757, 1.0)),
        _pose(
            vessel,
            "cost, minus volume",
            {"shell stress": 1, "head stress": 1},
            (52.1, -11.7),
            (47700.0, -0.00733),
        ),
        _pose(heat_sink, "cost, rise", {"mass": 0.6, "rise": 80}, (1.67, 13.3), (10.7, 80.0)),
        _pose(
            bracket,
            "cost, sag",
            {"shear": 13600, "stress": 3e4, "overhang": 0},
            (1.78, 0.00044),
            (35.9, 0.0132),
        ),
        _pose(octant, "x, y, z", {}, (0, 0, 0), (1.01, 1.0, 1.01)),
        _pose(network, "loss, memory", {"loss": 0.5}, (0.24, 0.0292), (0.496, 243.0)),
        _pose(reactor, "waste, cost", {"waste": 0.7}, (0.0197, 6.74), (0.7, 58.6)),
    ]
)
