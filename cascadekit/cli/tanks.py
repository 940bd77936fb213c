"""The simulated logs of `cascadekit example`, and the options that go with each."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import cascadekit as ck

_COLUMNS = ("--input", "pump", "--stage", "h1", "--stage", "h2", "--time", "t")
TUNE = [*_COLUMNS, "--limits", "0", "12"]
BUMP = [*TUNE, "--controller", "pid"]
DESIGN = [*_COLUMNS, "--decay", "0.9", "--noise", "0.001"]


def ideal_log() -> str:
    """Return 200 samples of two tanks about the levels 5 and 4, read to within 0.001. Every state is logged."""
    tanks = ck.Interconnection.from_matrices(
        [[0.95, 0.0], [0.048, 0.96]], [[0.2], [0.005]], {"upper": ["h1"], "lower": ["h2"]}, dt=4.0
    )
    record = tanks.simulate(ck.excitation(tanks, 200, hold=5), measurement_noise=9e-4, seed=0).records[0]
    return _csv(4, record.inputs[0] + 2, record.states["upper"][0] + 5, record.states["lower"][0] + 4)


def rig_log() -> str:
    """Return 600 samples of two tanks about the levels 11 and 10, read to within 0.08.

    The pump has 6 s of dead time and a lag of 5 s, and its flow is not logged. The steady gain to each level is 3.
    """
    return _rig_log(lambda tanks: ck.excitation(tanks, 600, (-2, 2), hold=10))


def bump_log() -> str:
    """Return 200 samples of the same tanks, which rest for 40 s before the pump steps from 6 to 7."""
    return _rig_log(lambda _: [0.0] * 20 + [1.0] * 180)


def _rig_log(moves: Callable[[ck.Interconnection], Any]) -> str:
    import control

    pump = ck.Subsystem.from_system(control.tf(3, [5, 1]), name="pipe", outputs=["flow"], delay=6.0)
    upper = ck.Subsystem.from_system(control.tf(1, [30, 1]), name="upper", outputs=["h1"])
    lower = ck.Subsystem.from_system(control.tf(1, [40, 1]), name="lower", outputs=["h2"])
    tanks = ck.Interconnection.series([pump, upper, lower], dt=2.0)
    record = tanks.simulate(moves(tanks), measurement_noise=0.08, seed=0).records[0]
    return _csv(2, record.inputs[0] + 6, record.states["upper"][0] + 11, record.states["lower"][0] + 10)


def _csv(dt: int, *columns: Iterable[float]) -> str:
    rows = enumerate(zip(*columns, strict=False))
    return "t,pump,h1,h2\n" + "".join(f"{dt * k},{u:.6f},{h1:.4f},{h2:.4f}\n" for k, (u, h1, h2) in rows)
