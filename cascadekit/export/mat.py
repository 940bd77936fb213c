"""A controller as a MAT file."""

from __future__ import annotations

import io
import os
from collections.abc import Sequence

import numpy as np
from scipy.io import savemat

from cascadekit.design.design import Design, check_design
from cascadekit.files import write_atomically
from cascadekit.numerics.arrays import Array


def to_mat(design: Design, path: str | os.PathLike[str]) -> None:
    """Write the variables that run `design` in MATLAB or Simulink, for measured states x and references r:

        v      = [x − state0; r − reference0]
        wanted = input0 + C η + D v
        u      = min(max(wanted, input_min), input_max)
        η(k+1) = A η + B v + antiwindup (u − wanted)

    `Ts` is the sample time, or −1 without one, and `gain` is the design's. `state_names`, `reference_names`,
    `input_names`, `internal_names` and `warnings` are cell arrays. Vectors are columns.
    """
    law = check_design(design).law
    matrices = {"A": law.A, "B": law.B, "C": law.C, "D": law.D, "gain": design.gain}
    vectors = {
        "state0": law.sensor0,
        "reference0": law.reference0,
        "input0": law.input0,
        "input_min": law.lower,
        "input_max": law.upper,
    }
    texts = {
        "state_names": law.sensors,
        "reference_names": law.references,
        "input_names": law.inputs,
        "internal_names": law.states,
        "warnings": design.warnings,
    }
    variables = matrices | {"antiwindup": law.E, "Ts": -1.0 if law.dt is None else law.dt}
    variables |= {name: vector.reshape(-1, 1) for name, vector in vectors.items()}
    variables |= {name: _cells(lines) for name, lines in texts.items()}
    stream = io.BytesIO()
    savemat(stream, variables)
    write_atomically(path, stream.getvalue())


def _cells(texts: Sequence[str]) -> Array:
    return np.array(texts, dtype=object).reshape(-1, 1)
