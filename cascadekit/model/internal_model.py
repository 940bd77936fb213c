"""The known stage that turns stabilisation into tracking."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from cascadekit.errors import ModelError
from cascadekit.model.names import check_name, signal_names
from cascadekit.model.subsystem import Subsystem
from cascadekit.numerics.arrays import Array, real_array
from cascadekit.numerics.signal_generator import signal_generator


class InternalModel(Subsystem):
    """Integrators and oscillators driven by the tracking error: η(k+1) = S η(k) + G (y(k) − y_ref(k)).

    Put it last in a cascade. Any gain that stabilises the whole then drives y − y_ref to zero for references
    and disturbances at `frequencies`. Its states belong to the controller, so it needs no data.

    Args:
        name: that of its stage.
        outputs: the signals y that are to follow a reference.
        frequencies: in rad/s, or rad/sample without a sample time. 0 gives integral action.

    >>> InternalModel("track", outputs=["h2"], frequencies=[0.0, 0.3]).size
    3
    """

    outputs: tuple[str, ...]
    frequencies: tuple[float, ...]

    def __init__(self, name: str, outputs: Sequence[str], frequencies: Sequence[float] = (0.0,)) -> None:
        name = check_name(name, "The internal model's name")
        if isinstance(outputs, int):
            raise ModelError(f"The outputs of {name!r} are a count. Give the names of the states to track.")
        tracked = signal_names(outputs, name, f"outputs of {name!r}")
        values = real_array(frequencies, f"frequencies of {name!r}", ModelError).ravel()
        if not values.size or not np.isfinite(values).all() or values.min() < 0:
            raise ModelError(
                f"The frequencies of {name!r} are {frequencies!r}. Give finite ones from 0 (a constant) up."
            )
        if len(set(values)) < len(values):
            raise ModelError(f"{name!r} lists a frequency twice. Give each once.")
        super().__init__(name, len(tracked) * sum(2 if value else 1 for value in values))
        self._set(outputs=tracked, frequencies=tuple(values.tolist()))

    @property
    def known(self) -> bool:
        """Always true: the dynamics follow from the frequencies."""
        return True

    @property
    def sensors(self) -> tuple[str, ...]:
        """Empty: the controller holds these states itself."""
        return ()

    @property
    def references(self) -> tuple[str, ...]:
        """The names of the controller's reference inputs."""
        return tuple(f"{output}_ref" for output in self.outputs)

    def angles(self, dt: float | None) -> list[float]:
        """Return the frequencies in rad/sample."""
        step = 1.0 if dt is None else dt
        if max(self.frequencies) * step >= math.pi:
            raise ModelError(
                f"{self.name!r} asks for frequency {max(self.frequencies):g}, which is not below the Nyquist "
                f"frequency {math.pi / step:g} {'rad/sample' if dt is None else 'rad/s'}. Sample faster."
            )
        return [frequency * step for frequency in self.frequencies]

    def matrices(self, dt: float | None) -> tuple[Array, Array]:
        """Return S and G: for each output, one integrator or rotation for each frequency."""
        generator, output = signal_generator(np.array(self.angles(dt)), 1)
        copies = np.eye(len(self.outputs))
        return np.kron(copies, generator), np.kron(copies, output.T)

    def __repr__(self) -> str:
        listed = f"outputs={list(self.outputs)}, frequencies={list(self.frequencies)}"
        return f"InternalModel({self.name!r}, {listed})"
