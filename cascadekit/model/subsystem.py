"""One stage of a cascade."""

from __future__ import annotations

import math
import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cascadekit.errors import ModelError
from cascadekit.model.names import Signals, check_name, listing, numbered, signal_names
from cascadekit.numerics.arrays import Array, StaysReadOnly, frozen, positive_count, positive_number, real_matrix

if TYPE_CHECKING:
    import control


class Immutable(StaysReadOnly):
    """Base of objects whose attributes are set once, by `_set`, while they are built."""

    def _set(self, **attributes: Any) -> None:
        self.__dict__.update(attributes)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} objects are immutable. Build a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)


def check_dt(dt: float | None) -> float | None:
    """Return a sample time in seconds, or None where there is none."""
    if dt is None:
        return None
    if np.isscalar(dt) and dt == 0:
        raise ModelError(
            "dt is 0, which means continuous time, and cascadekit works in discrete time. "
            "Sample the system first, with control.c2d(sys, dt)."
        )
    return positive_number(dt, "dt", ModelError)


def check_delay(delay: Any, name: str) -> float:
    """Return the dead time of the subsystem `name`, which must be a finite number, 0 or more."""
    if isinstance(delay, bool) or not isinstance(delay, numbers.Real) or not 0 <= float(delay) < math.inf:
        raise ModelError(f"The delay of {name!r} is {delay!r}. Give a finite number, 0 or more.")
    return float(delay)


class Subsystem(Immutable):
    """A stage x(k+1) = A x(k) + B w(k), where w is whatever the interconnection feeds it.

    A and B are left to the data. Give either `states` or `outputs`, as a count or a list of names.

    Args:
        states: the whole state, all of which is logged.
        outputs: the sensors, where they are all that is logged. The stage may have further states, and dead time.
        order: with `outputs`, the number of states, dead time aside. By default it comes from the data.
        delay: with `outputs`, the dead time with which the stage responds to what drives it: in seconds, or in
            samples where there is no sample time. By default it comes from the data.

    >>> Subsystem("upper", states=["h1"])
    Subsystem('upper', states=['h1'], unknown)
    >>> Subsystem("lower", outputs=["h2"], order=2)
    Subsystem('lower', outputs=['h2'], order=2, unknown)
    """

    name: str
    states: tuple[str, ...]
    outputs: tuple[str, ...] | None = None
    order: int | None = None
    delay: float | None = None
    A: Array | None = None
    B: Array | None = None
    C: Array | None = None
    dt: float | None = None

    def __init__(
        self,
        name: str,
        states: Signals | None = None,
        *,
        outputs: Signals | None = None,
        order: int | None = None,
        delay: float | None = None,
    ) -> None:
        name = check_name(name, "The subsystem's name")
        if states is not None and outputs is None:
            if order is not None or delay is not None:
                raise ModelError(
                    f"{name!r} has `states`, which leave no room for an order or a delay. Name its sensors as "
                    "`outputs` instead."
                )
            self._set(name=name, states=signal_names(states, name, f"states of {name!r}"))
            return
        if states is not None or outputs is None:
            raise ModelError(
                f"{name!r} needs either `states` or `outputs`. Give `states` if its whole state is logged, and "
                "otherwise its sensors as `outputs`."
            )
        # Until a fit finds the other states, the sensors are the only ones that have a name.
        sensors = signal_names(outputs, name, f"outputs of {name!r}")
        self._set(name=name, states=sensors, outputs=sensors)
        if order is not None:
            self._set(order=positive_count(order, f"The order of {name!r}", ModelError))
            if order < len(sensors):
                raise ModelError(f"{name!r} has {len(sensors)} outputs but order {order}. Give at least a state each.")
        if delay is not None:
            self._set(delay=check_delay(delay, name))

    @staticmethod
    def from_matrices(
        name: str,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike | None = None,
        *,
        states: Signals | None = None,
        outputs: Signals | None = None,
        dt: float | None = None,
    ) -> Subsystem:
        """Return a known discrete-time stage. It passes C x downstream, or its whole state without C.

        `outputs` names those of the `states` that are measured, where not all are.
        """
        a = real_matrix(A, f"A of {name!r}", ModelError)
        size = len(a)
        if a.shape != (size, size) or not size:
            raise ModelError(f"A of {name!r} has shape {a.shape}. Give a square matrix.")
        b = real_matrix(B, f"B of {name!r}", ModelError)
        if np.ndim(B) == 1 and b.size == size:
            b = b.T
        if len(b) != size:
            hint = "Transpose it." if b.shape[1] == size else "Give one row for each state."
            raise ModelError(f"B of {name!r} has shape {b.shape}, but A has {size} rows. {hint}")
        c = frozen(np.eye(size)) if C is None else real_matrix(C, f"C of {name!r}", ModelError)
        if c.shape[1] != size:
            raise ModelError(f"C of {name!r} has shape {c.shape}. Give one column for each of {size} states.")
        subsystem = Subsystem(name, size if states is None else states)
        if subsystem.size != size:
            raise ModelError(f"{name!r} has {size} states but {subsystem.size} names. Give one name a state.")
        if outputs is not None:
            sensors = signal_names(outputs, name, f"outputs of {name!r}")
            if strangers := [sensor for sensor in sensors if sensor not in subsystem.states]:
                raise ModelError(
                    f"The outputs {listing(strangers)} are not states of {name!r}. Choose among "
                    f"{listing(subsystem.states)}."
                )
            subsystem._set(outputs=sensors)
        subsystem._set(A=a, B=b, C=c, dt=check_dt(dt))
        return subsystem

    @staticmethod
    def from_statespace(
        sys: control.StateSpace, name: str | None = None, *, states: Signals | None = None
    ) -> Subsystem:
        """Return a known stage with the matrices, names and sample time of a python-control system."""
        import control

        if not isinstance(sys, control.StateSpace):
            raise ModelError(f"Got a {type(sys).__name__}, not a control.StateSpace. Use control.ss(sys).")
        name = sys.name if name is None else name
        if sys.isctime(strict=True):
            raise ModelError(
                f"{name!r} is a continuous-time system, and cascadekit works in discrete time. "
                "Sample it first, with control.c2d(sys, dt)."
            )
        if np.any(sys.D):
            raise ModelError(
                f"{name!r} has direct feedthrough (D is not 0), which a stage cannot pass on. "
                "Set D to 0 and connect its source to the next stage as well."
            )
        if states is None and tuple(sys.state_labels) != numbered("x", sys.nstates):
            states = sys.state_labels
        dt = None if sys.dt is True else sys.dt
        return Subsystem.from_matrices(name, sys.A, sys.B, sys.C, states=states, dt=dt)

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.states)

    @property
    def sensors(self) -> tuple[str, ...]:
        """The names of the states that are measured."""
        return self.states if self.outputs is None else self.outputs

    @property
    def known(self) -> bool:
        """Whether the dynamics are given, so that the stage needs no data."""
        return self.A is not None

    def matrices(self, dt: float | None) -> tuple[Array, Array]:
        """Return A and B at the sample time `dt` of the interconnection."""
        if self.A is None or self.B is None:
            raise ModelError(
                f"The dynamics of {self.name!r} are unknown. Build it with Subsystem.from_matrices, "
                "or use design.model, which holds the matrices fitted to the data."
            )
        return self.A, self.B

    def __repr__(self) -> str:
        timing = "" if self.dt is None else f", dt={self.dt:g}"
        kind = "known" if self.known else "unknown"
        signals = f"states={list(self.states)}" if self.outputs is None else f"outputs={list(self.outputs)}"
        given = "".join(f", {key}={value:g}" for key in ("order", "delay") if (value := getattr(self, key)) is not None)
        return f"Subsystem({self.name!r}, {signals}{given}, {kind}{timing})"
