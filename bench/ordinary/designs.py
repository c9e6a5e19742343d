"""Published smooth problems with constraints. None served for tuning, which used Hock and Schittkowski's.

Each function returns the cost and the constraints, which are met where they are <= 0.
"""

import numpy as np


def spring(x):
    """Arora's tension spring."""
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (5108 * wire**2)
    deflection, surge = coil**3 * turns / (71785 * wire**4), 140.45 * wire / (coil**2 * turns)
    return (turns + 2) * coil * wire**2, [1 - deflection, shear - 1, 1 - surge, (wire + coil) / 1.5 - 1]


def vessel(x):
    """Sandgren's pressure vessel, with plates of any thickness."""
    shell, head, radius, length = x
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2 + shell**2 * (3.1661 * length + 19.84 * radius)
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    return cost, [0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume]


def welded_beam(x):
    """Ragsdell and Phillips's, as Coello states it."""
    weld, length, height, width = x
    arm_square = length**2 / 4 + (weld + height) ** 2 / 4
    inertia = 2 * np.sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, twist = 6000 / (np.sqrt(2) * weld * length), 6000 * (14 + length / 2) * np.sqrt(arm_square) / inertia
    shear = np.sqrt(direct**2 + direct * twist * length / np.sqrt(arm_square) + twist**2)
    buckling = 4.013 * 30e6 * height * width**3 / (6 * 14**2) * (1 - height / 28 * np.sqrt(30 / 48))
    bending, deflection = 504_000 / (width * height**2), 2.1952 / (height**3 * width)
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)
    return cost, [shear - 13_600, bending - 30_000, weld - width, deflection - 0.25, 6000 - buckling]


def speed_reducer(x):
    """Golinski's."""
    face, module, teeth, span, other_span, shaft, other_shaft = x
    gears = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    shafts = 7.4777 * (shaft**3 + other_shaft**3) + 0.7854 * (span * shaft**2 + other_span * other_shaft**2)
    pitch = module * teeth
    shares = [
        27 / (face * module * pitch),
        397.5 / (face * pitch**2),
        1.93 * span**3 / (pitch * shaft**4),
        1.93 * other_span**3 / (pitch * other_shaft**4),
        np.sqrt((745 * span / pitch) ** 2 + 16.9e6) / (110 * shaft**3),
        np.sqrt((745 * other_span / pitch) ** 2 + 157.5e6) / (85 * other_shaft**3),
        pitch / 40,
        5 * module / face,
        face / (12 * module),
        (1.5 * shaft + 1.9) / span,
        (1.1 * other_shaft + 1.9) / other_span,
    ]
    return gears - 1.508 * face * (shaft**2 + other_shaft**2) + shafts, np.subtract(shares, 1)


def truss(x):
    """Nowacki's three bars."""
    outer, middle = x
    stiffness = np.sqrt(2) * outer**2 + 2 * outer * middle
    stresses = [(np.sqrt(2) * outer + middle) / stiffness, middle / stiffness, 1 / (outer + np.sqrt(2) * middle)]
    return 100 * (2 * np.sqrt(2) * outer + middle), 2 * np.array(stresses) - 2


def cantilever(x):
    """Svanberg's five hollow blocks."""
    return 0.0624 * np.sum(x), [np.sum(np.array([61, 37, 19, 7, 1]) / x**3) - 1]


def column(x):
    """Rao's tubular column."""
    diameter, wall = x
    buckling = 8 * 2500 * 250**2 / (np.pi**3 * 0.85e6 * diameter * wall * (diameter**2 + wall**2))
    return 9.82 * diameter * wall + 2 * diameter, [2500 / (np.pi * diameter * wall * 500) - 1, buckling - 1]


def i_beam(x):
    """Gold and Krishnamurty's, for the least deflection."""
    height, width, web, flange = x
    inner = height - 2 * flange
    inertia = web * inner**3 / 12 + width * flange**3 / 6 + 2 * width * flange * ((height - flange) / 2) ** 2
    upright = 180_000 * height / (web * inner**3 + 2 * width * flange * (4 * flange**2 + 3 * height * inner))
    sideways = 15_000 * width / (inner * web**3 + 2 * flange * width**3)
    return 5000 / inertia, [2 * width * flange + web * inner - 300, upright + sideways - 16]


def bulkhead(x):
    """Kvalie's corrugated bulkhead."""
    width, depth, length, plate = x
    span = width + np.sqrt(np.abs(length**2 - depth**2))
    modulus = 8.94 * span - plate * depth * (0.4 * width + length / 6)
    inertia = 2.2 * (8.94 * span) ** (4 / 3) - plate * depth**2 * (0.2 * width + length / 12)
    thin = [0.0156 * width + 0.15 - plate, 0.0156 * length + 0.15 - plate, 1.05 - plate]
    return 5.885 * plate * (width + length) / span, [modulus, inertia, *thin, depth - length]


def batch_reactors(x):
    """Ryoo and Sahinidis's two reactors in series, with the concentrations solved for."""
    first, second = x
    rates = 0.09755988, 0.99 * 0.09755988, 0.0391908, 0.9 * 0.0391908
    left = 1 / (1 + rates[0] * first)
    made = (1 - left) / (1 + rates[2] * first)
    used = left - left / (1 + rates[1] * second)
    return -(made + used) / (1 + rates[3] * second), [np.sqrt(first) + np.sqrt(second) - 4]


# Each with its lower and upper bounds, and its least cost.
DESIGNS = {
    spring: ([0.05, 0.25, 2], [2, 1.3, 15], 0.012665233),
    vessel: ([0.0625, 0.0625, 10, 10], [6.1875, 6.1875, 200, 200], 5885.3328),
    welded_beam: ([0.1, 0.1, 0.1, 0.1], [2, 10, 10, 2], 1.7248523),
    speed_reducer: ([2.6, 0.7, 17, 7.3, 7.3, 2.9, 5], [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5], 2994.4711),
    truss: ([0.001, 0.001], [1, 1], 263.89584),
    cantilever: ([0.01] * 5, [100] * 5, 1.3399564),
    column: ([2, 0.2], [14, 0.8], 26.531328),
    i_beam: ([10, 10, 0.9, 0.9], [80, 50, 5, 5], 0.013074119),
    bulkhead: ([0.1, 0.1, 0.1, 0.1], [100, 100, 100, 5], 6.8429580),
    batch_reactors: ([1e-5, 1e-5], [16, 16], -0.38881143),
}
