"""One stage of a cascade."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cascadekit.errors import ModelError
from cascadekit.model.names import Signals, check_name, signal_names
from cascadekit.model.realisation import SystemMatrices, chosen_labels
from cascadekit.model.timing import check_delay, check_dt, common_dt
from cascadekit.numerics.arrays import Array, StaysReadOnly, frozen, positive_count, real_matrix
from cascadekit.text import listing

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
    inputs: tuple[str, ...] | None = None
    system: SystemMatrices | None = None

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
        """Return a known stage, all of whose states are measured, from a discrete python-control system."""
        import control

        if not isinstance(sys, control.StateSpace):
            raise ModelError(f"Got a {type(sys).__name__}, not a control.StateSpace. Use from_system or control.ss.")
        name = sys.name if name is None else name
        if sys.isctime(strict=True):
            raise ModelError(
                f"{name!r} is a continuous-time system, and cascadekit works in discrete time. "
                "Use Subsystem.from_system, or sample it first with control.c2d(sys, dt)."
            )
        if np.any(sys.D):
            raise ModelError(
                f"{name!r} has direct feedthrough (D is not 0), so its states are not all that it passes on. "
                "Use Subsystem.from_system."
            )
        states = chosen_labels(sys.state_labels, "x") if states is None else states
        dt = None if sys.dt is True else sys.dt
        subsystem = Subsystem.from_matrices(name, sys.A, sys.B, sys.C, states=states, dt=dt)
        subsystem._set(inputs=chosen_labels(sys.input_labels, "u"))
        return subsystem

    @staticmethod
    def from_system(
        sys: control.StateSpace | control.TransferFunction,
        name: str | None = None,
        *,
        outputs: Signals | None = None,
        delay: float = 0.0,
        dt: float | None = None,
    ) -> Subsystem:
        """Return a known stage, of which only the outputs are measured, from any proper python-control system.

        It gets its discrete states in an `Interconnection`, which samples continuous neighbours together and exactly.
        Where a plant input feeds straight through, the sensor is read just before that input changes.

        Args:
            sys: a transfer function or a state-space system, continuous or discrete.
            name, outputs: the names of the stage and of its outputs; by default those of `sys`.
            delay: the dead time of all its inputs: in seconds, or in samples where there is no sample time. For a
                discrete system it is a whole number of samples.
            dt: the sample time, which the interconnection or the data may supply instead.

        >>> import control
        >>> Subsystem.from_system(control.tf(1, [2, 1]), name="valve", outputs=["flow"], delay=0.3, dt=0.1)
        Subsystem('valve', outputs=['flow'], order=1, delay=0.3, known, continuous, dt=0.1)
        """
        import control

        if not isinstance(sys, control.StateSpace | control.TransferFunction):
            raise ModelError(f"Got a {type(sys).__name__}. Give a control.TransferFunction or a control.StateSpace.")
        outputs = (chosen_labels(sys.output_labels, "y") or sys.noutputs) if outputs is None else outputs
        part = Subsystem(sys.name if name is None else name, outputs=outputs)
        if part.size != sys.noutputs:
            raise ModelError(f"{part.name!r} has {sys.noutputs} outputs but {part.size} names. Give one name each.")
        system, own = SystemMatrices.of(sys, part.name), None if sys.dt is True else sys.dt or None
        dt = common_dt({f"the system {part.name!r}": own, "the argument dt": check_dt(dt)})
        part._set(system=system, order=len(system.A), delay=check_delay(delay, part.name) or None, dt=dt)
        part._set(inputs=chosen_labels(sys.input_labels, "u"))
        return part

    @property
    def width(self) -> int | None:
        """The number of signals that it must be fed, if that is settled."""
        b = self.B if self.system is None else self.system.B
        return None if b is None else b.shape[1]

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
        return self.A is not None or self.system is not None

    def matrices(self, dt: float | None) -> tuple[Array, Array]:
        """Return A and B at the sample time `dt` of the interconnection."""
        if self.system is not None:
            raise ModelError(
                f"{self.name!r} has not been sampled yet: an Interconnection does that, once it has a sample time. "
                "Give dt to Subsystem.from_system or to the Interconnection, and ask that for its matrices."
            )
        if self.A is None or self.B is None:
            raise ModelError(
                f"The dynamics of {self.name!r} are unknown. Build it with Subsystem.from_matrices, "
                "or use design.model, which holds the matrices fitted to the data."
            )
        return self.A, self.B

    def __repr__(self) -> str:
        timing = "" if self.dt is None else f", dt={self.dt:g}"
        kind = ("known" if self.known else "unknown") + ", continuous" * bool(self.system and self.system.continuous)
        signals = f"states={list(self.states)}" if self.outputs is None else f"outputs={list(self.outputs)}"
        given = "".join(f", {key}={value:g}" for key in ("order", "delay") if (value := getattr(self, key)) is not None)
        return f"Subsystem({self.name!r}, {signals}{given}, {kind}{timing})"
