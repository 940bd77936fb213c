"""Simulated rigs as engineers meet them.

Each function takes a seed, which moves the rig's physical constants by up to 20%. The constants are typical of such
rigs; none is a model of one particular machine.
"""

import numpy as np
from rig import Rig


def constants(seed, *values):
    return np.array(values) * np.random.default_rng([0, seed]).uniform(0.8, 1.2, len(values))


def root(level):
    return max(level, 0.0) ** 0.5


def tanks(seed, one_sensor=False):
    """Two tanks. The pump has a lag and a pipe."""
    lag, pump, a, b = constants(seed, 4, 0.25, 0.45, 0.45)
    return Rig(
        2.0,
        {"lower": ["h2"]} if one_sensor else {"upper": ["h1"], "lower": ["h2"]},
        lambda x, u, _: [(u[0] - x[0]) / lag, pump * x[0] - a * root(x[1]), a * root(x[1]) - b * root(x[2])],
        (lambda x: [x[2]]) if one_sensor else (lambda x: [x[1], x[2]]),
        [6, (6 * pump / a) ** 2, (6 * pump / b) ** 2],
        [6.0],
        (0, 12),
        [0.05] if one_sensor else [0.05, 0.05],
        {"h2": 2.0},
        -0.6,
        300,
        900,
        8,
        1.5,
        delay=2,
    )


def tanks_one_sensor(seed):
    """The same, with no sensor in the upper tank."""
    return tanks(seed, True)


def servo(seed):
    """A geared motor with an encoder alone."""
    coil, inertia, gain = constants(seed, 0.004, 0.08, 20)
    return Rig(
        0.005,
        {"shaft": ["angle"]},
        lambda x, u, _: [(u[0] - x[0]) / coil, (gain * x[0] - x[1]) / inertia, x[1]],
        lambda x: [x[2]],
        [0, 0, 0],
        [0.0],
        (-10, 10),
        [0.0],
        {"angle": 1.0},
        1.5,
        400,
        1500,
        10,
        3.0,
        delay=1,
        quantum=2 * np.pi / 2048,
    )


def ball_and_beam(seed):
    """A servo tilts the beam. Neither speed is logged."""
    lag, gain, roll = constants(seed, 0.03, 1.5, 0.42)
    return Rig(
        0.02,
        {"servo": ["angle"], "ball": ["position"]},
        lambda x, u, _: [x[1], (gain * u[0] - x[1]) / lag, x[3], roll * np.sin(x[0])],
        lambda x: [x[0], x[2]],
        [0] * 4,
        [0.0],
        (-6, 6),
        [0.002, 0.001],
        {"position": 0.1},
        0.3,
        1200,
        3000,
        20,
        1.0,
        delay=1,
        closed=True,
    )


def jacket(seed):
    """Valve, flow, a pipe, jacket, product; the product's sensor sits in a well."""
    valve, shell, product, well, heat = constants(seed, 6, 40, 150, 15, 1.2)
    return Rig(
        4.0,
        {"flow": ["F"], "jacket": ["Tj"], "product": ["T"]},
        lambda x, u, late: [
            (u[0] ** 1.5 / 50**0.5 - x[0]) / valve,
            (20 + heat * late[0] - x[1]) / shell,
            (x[1] - x[2]) / product,
            (x[2] - x[3]) / well,
        ],
        lambda x: [x[0], x[1], x[3]],
        [50] + [20 + 50 * heat] * 3,
        [50.0],
        (0, 100),
        [0.5, 0.1, 0.05],
        {"T": 5.0},
        -5.0,
        500,
        1500,
        20,
        10.0,
        lines=((0, 5),),
    )


def dead_time(seed):
    """A lag behind a belt that is twice as slow."""
    lag, gain, belt = constants(seed, 12, 1.5, 24)
    return Rig(
        1.0,
        {"weight": ["w"]},
        lambda x, u, _: [(gain * u[0] - x[0]) / lag],
        lambda x: [x[0]],
        [40 * gain],
        [40.0],
        (0, 100),
        [0.3],
        {"w": 10.0},
        -5.0,
        600,
        1200,
        15,
        8.0,
        delay=int(belt),
        substeps=1,
    )


def multirotor(seed):
    """One axis: motor lag, a filtered gyro, tilt, and position. Speed is not logged."""
    motor, torque, gyro, drag = constants(seed, 0.04, 60, 0.015, 0.3)
    return Rig(
        0.02,
        {"rate": ["q"], "tilt": ["theta"], "position": ["x"]},
        lambda x, u, _: [
            (u[0] - x[0]) / motor,
            torque * x[0],
            (x[1] - x[2]) / gyro,
            x[1],
            9.81 * np.tan(np.clip(x[3], -1.4, 1.4)) - drag * x[4],
            x[4],
        ],
        lambda x: [x[2], x[3], x[5]],
        [0] * 6,
        [0.0],
        (-1, 1),
        [0.02, 0.005, 0.01],
        {"x": 0.5},
        0.02,
        800,
        3000,
        10,
        0.05,
        delay=1,
        closed=True,
    )


def quadruple_tank(seed):
    """Two pumps, each of which feeds one lower tank and, through an upper one, the other."""
    a, b, split, pump = constants(seed, 0.12, 0.1, 0.68, 0.11)
    flow = 5 * pump

    def rates(x, u, _):
        return [
            (1 - split) * pump * u[1] - a / 2 * root(x[0]),
            (1 - split) * pump * u[0] - b / 2 * root(x[1]),
            split * pump * u[0] + a / 2 * root(x[0]) - a * root(x[2]),
            split * pump * u[1] + b / 2 * root(x[1]) - b * root(x[3]),
        ]

    rest = [(2 * (1 - split) * flow / a) ** 2, (2 * (1 - split) * flow / b) ** 2, (flow / a) ** 2, (flow / b) ** 2]
    return Rig(
        4.0, {"lower": ["h1", "h2"]}, rates, lambda x: [x[2], x[3]], rest, [5.0, 5.0], (0, 10), [0.04, 0.04],
        {"h1": 1.5, "h2": 1.0}, -0.3, 300, 1200, 12, 1.0, delay=1, substeps=1,
    )  # fmt: skip


def levitator(seed):
    """A magnet holds a ball. The coil's current and the gap are logged."""
    coil, pull, force = constants(seed, 0.004, 1500, 20)
    return Rig(
        0.002, {"coil": ["current"], "ball": ["gap"]},
        lambda x, u, _: [(u[0] - x[0]) / coil, x[2], pull * x[1] - force * x[0]], lambda x: [x[0], x[1]],
        [0] * 3, [0.0], (-2, 2), [0.004, 1e-5], {"gap": 0.002}, 0.05, 400, 2000, 8, 0.1, closed=True, peak=2.5,
    )  # fmt: skip


def two_masses(seed):
    """A motor drives a load through a soft shaft. Both speeds are logged, and the twist is not."""
    spring, load, gain = constants(seed, 300, 1.5, 40)
    return Rig(
        0.01, {"drive": ["motor", "load"]},
        lambda x, u, _: [
            gain * u[0] - x[0] - spring * x[1] - 0.8 * (x[0] - x[2]),
            x[0] - x[2],
            (spring * x[1] + 0.8 * (x[0] - x[2])) / load - 0.5 * x[2],
        ],
        lambda x: [x[0], x[2]], [0] * 3, [0.0], (-5, 5), [0.05, 0.05], {"load": 10.0}, 1.0, 400, 1500, 6, 1.0, delay=2,
    )  # fmt: skip


def long_pipe(seed):
    """Two lags behind about 110 samples of dead time."""
    first, second, gain, pipe = constants(seed, 30, 8, 0.8, 110)
    return Rig(
        1.0, {"outlet": ["T"]}, lambda x, u, _: [(gain * u[0] - x[0]) / first, (x[0] - x[1]) / second],
        lambda x: [x[1]], [50 * gain] * 2, [50.0], (0, 100), [0.1], {"T": 5.0}, -4.0, 2400, 3000, 40, 10.0,
        delay=int(pipe), substeps=1,
    )  # fmt: skip


def boiler(seed):
    """A drum whose level first moves the wrong way, and then integrates. Its sensor spikes."""
    valve, swell, lag, fill = constants(seed, 4, 0.25, 15, 0.012)
    return Rig(
        2.0, {"feed": ["flow"], "drum": ["level"]},
        lambda x, u, _: [(u[0] - x[0]) / valve, fill * (x[0] - 40), (swell * (x[0] - 40) - x[2]) / lag],
        lambda x: [x[0], x[1] - x[2]], [40, 50, 0], [40.0], (0, 100), [0.4, 0.08], {"level": 4.0}, 3.0, 800, 1500, 15,
        10.0, delay=1, spikes=0.01, substeps=1,
    )  # fmt: skip


def oven(seed):
    """A heater and a slow sensor, sampled far too fast and read in coarse steps."""
    body, sensor, gain = constants(seed, 140, 20, 0.7)
    return Rig(
        0.25, {"oven": ["T"]}, lambda x, u, _: [(22 + gain * u[0] - x[0]) / body, (x[0] - x[1]) / sensor],
        lambda x: [x[1]], [22 + 40 * gain] * 2, [40.0], (0, 100), [0.06], {"T": 6.0}, -10.0, 3000, 9000, 250, 25.0,
        delay=8, quantum=0.32, substeps=1,
    )  # fmt: skip


def ship(seed):
    """A rudder servo, and a directionally unstable hull with a yaw rate gyro and a compass."""
    servo, sway, yaw, rudder = constants(seed, 0.25, 0.895, 0.918, 0.918)
    return Rig(
        0.1, {"yaw": ["r"], "heading": ["psi"]},
        lambda x, u, _: [
            (u[0] - x[0]) / servo,
            -sway * x[1] - 0.286 * x[2] + 0.108 * x[0],
            -4.367 * x[1] - yaw * x[2] - rudder * x[0],
            x[2],
        ],
        lambda x: [x[2], x[3]], [0] * 4, [0.0], (-0.6, 0.6), [0.003, 0.003], {"psi": 0.2}, 0.05, 400, 1500, 12, 0.1,
        delay=1, closed=True,
    )  # fmt: skip


def crane(seed):
    """A trolley with a speed loop, and a swinging load whose position a camera sees."""
    drive, swing = constants(seed, 0.2, 5.0)
    return Rig(
        0.05, {"trolley": ["x"], "hook": ["y"]},
        lambda x, u, _: [(u[0] - x[0]) / drive, x[0], x[3], swing * np.sin(x[1] - x[2]) - 0.08 * x[3]],
        lambda x: [x[1], x[2]], [0] * 4, [0.0], (-1, 1), [0.001, 0.004], {"y": 0.4}, 0.1, 500, 1500, 14, 0.12, delay=3,
    )  # fmt: skip


def blender(seed):
    """A dosing pump, a pipe, three mixing vessels in series, and an analyser after the first and the last."""
    first, second, third, pipe = constants(seed, 10, 25, 18, 14)
    return Rig(
        2.0, {"first": ["c1"], "last": ["c3"]},
        lambda x, u, late: [(0.2 * u[0] - x[0]) / first, (late[0] - x[1]) / second, (x[1] - x[2]) / third],
        lambda x: [x[0], x[2]], [6.0] * 3, [30.0], (0, 60), [0.08, 0.03], {"c3": 1.0}, 4.0, 600, 1000, 12, 8.0,
        lines=((0, int(pipe)),), substeps=1,
    )  # fmt: skip


def reactor(seed):
    """A cooling valve, a jacket, and a reaction that runs away without feedback."""
    valve, shell, runaway, probe = constants(seed, 3, 15, 0.004, 5)
    return Rig(
        2.0, {"jacket": ["Tj"], "vessel": ["T"]},
        lambda x, u, _: [
            (u[0] - x[0]) / valve,
            (80 - 0.6 * x[0] - x[1]) / shell,
            runaway * (x[2] - 90) + 0.01 * (x[1] - 50),
            (x[2] - x[3]) / probe,
        ],
        lambda x: [x[1], x[3]], [50, 50, 90, 90], [50.0], (0, 100), [0.1, 0.03], {"T": 2.0}, 6.0, 500, 1500, 12, 10.0,
        delay=1, closed=True,
    )  # fmt: skip


def cruise(seed):
    """A throttle, an engine with a lag, and a car with drag. Acceleration and a coarse speed are logged."""
    engine, mass, meter = constants(seed, 0.5, 0.05, 0.15)
    return Rig(
        0.1, {"engine": ["a"], "car": ["v"]},
        lambda x, u, _: [(mass * u[0] - x[0]) / engine, (x[0] - x[1]) / meter, x[0] - 30 * mass * (x[2] / 25) ** 2],
        lambda x: [x[1], x[2]], [30 * mass, 30 * mass, 25], [30.0], (0, 100), [0.05, 0.02], {"v": 2.0}, -8.0, 500, 1200,
        20, 12.0, delay=3, quantum=0.1,
    )  # fmt: skip


def dryer(seed):
    """Two inputs, a burner and a fan, which each move both the temperature and the moisture further down."""
    heat, air, wet, belt = constants(seed, 20, 5, 35, 8)
    return Rig(
        2.0, {"air": ["T", "flow"], "product": ["moisture"]},
        lambda x, u, late: [
            (60 + 1.2 * u[0] - 0.5 * x[1] - x[0]) / heat,
            (u[1] - x[1]) / air,
            (40 - 0.2 * late[0] - 0.1 * late[1] - x[2]) / wet,
        ],
        lambda x: [x[0], x[1], x[2]], [95, 50, 16], [50.0, 50.0], (0, 100), [0.2, 0.4, 0.04],
        {"T": 3.0, "moisture": -1.5}, 4.0, 500, 1500, 15, 10.0, delay=2,
        lines=((0, int(belt)), (1, int(belt))), substeps=1,
    )  # fmt: skip


def _named(*rigs):
    return {rig.__name__: rig for rig in rigs}


RIGS = _named(tanks, tanks_one_sensor, servo, ball_and_beam, jacket, dead_time, multirotor)
RIGS |= _named(quadruple_tank, levitator, two_masses, long_pipe, boiler, oven)
# No default of the library was chosen on these.
HELD_BACK = _named(ship, crane, blender, reactor, cruise, dryer)
