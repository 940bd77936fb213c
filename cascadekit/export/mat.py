"""A controller as a MAT file."""

from __future__ import annotations

import io
import os
import struct
import sys
from collections.abc import Sequence

import numpy as np
from scipy.io import savemat

from cascadekit.design.design import Design, check_design
from cascadekit.design.takeover import takeover_of
from cascadekit.files import write_atomically

# From the MAT-file format, level 5: the types of data elements, and the classes of arrays.
_INT8, _INT32, _UINT32, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 14, 17, 18
_CELL, _CHAR = 1, 4


def to_mat(design: Design, path: str | os.PathLike[str]) -> None:
    """Write the variables that run `design` in MATLAB, Octave or Simulink.

    With no measured disturbance and no PID loops, that is, for sensors y and references r:

        v      = [y − state0; r − reference0]
        wanted = input0 + C η + D v
        u      = min(max(wanted, input_min), input_max)
        η(k+1) = A η + B v + antiwindup (u − wanted)

    η is the state of any observer and any internal model, and starts at `start` · (y − state0) for the first y.
    Disturbances lengthen v by d − disturbance0. PID loops keep their limits through `stops` and the variables
    `inner_*`, as the whole loop in docs/embedding.md shows.

    `Ts` is the sample time, or −1 without one, and `gain` is the design's, or empty. The variables
    `*_names` and `warnings` are cell arrays. Vectors are columns.
    """
    law = check_design(design).law
    takeover, gain = takeover_of(law), np.zeros((0, 0)) if design.gain is None else design.gain
    matrices = {"A": law.A, "B": law.B, "C": law.C, "D": law.D, "gain": gain}
    start, inner = takeover.start * takeover.on_reset, law.inner
    matrices |= {"start": start[:, : len(law.sensors)], "disturbance_start": start[:, law.disturbance_places]}
    matrices |= {f"inner_{name}": getattr(inner, name) for name in "CDEF"} | {"stops": inner.pushes}
    vectors = {
        "state0": law.sensor0,
        "reference0": law.reference0,
        "input0": law.input0,
        "input_min": law.lower,
        "input_max": law.upper,
        "disturbance0": law.disturbance0,
        "inner0": law.sensor0[list(inner.sensors)],
        "inner_min": inner.lower,
        "inner_max": inner.upper,
    }
    texts = {
        "state_names": law.sensors,
        "reference_names": law.references,
        "disturbance_names": law.disturbances,
        "inner_names": law.inner_sensors,
        "input_names": law.inputs,
        "internal_names": law.states,
        "warnings": design.warnings,
    }
    variables = matrices | {"antiwindup": law.E, "Ts": -1.0 if law.dt is None else law.dt}
    variables |= {name: vector.reshape(-1, 1) for name, vector in vectors.items()}
    stream = io.BytesIO()
    savemat(stream, variables)
    write_atomically(path, stream.getvalue() + b"".join(_cells(name, lines) for name, lines in texts.items()))


def _cells(name: str, texts: Sequence[str]) -> bytes:
    """Return a variable that is a column of texts. SciPy would write them in UTF-8, which Octave cuts short."""
    return _array(_CELL, (len(texts), 1), name, b"".join(map(_text, texts)))


def _text(text: str) -> bytes:
    """Return a row of characters in UTF-16, or in UTF-32 where readers would disagree on its length in UTF-16."""
    kind, bits = (_UTF16, 16) if max(text, default="") <= "\uffff" else (_UTF32, 32)
    data = text.encode(f"utf-{bits}-{sys.byteorder[0]}e", "backslashreplace")
    return _array(_CHAR, (int(bool(text)), 8 * len(data) // bits), "", _element(kind, data))


def _array(kind: int, shape: tuple[int, int], name: str, content: bytes) -> bytes:
    heading = _element(_UINT32, struct.pack("=II", kind, 0)) + _element(_INT32, struct.pack("=ii", *shape))
    return _element(_MATRIX, heading + _element(_INT8, name.encode("ascii")) + content)


def _element(kind: int, data: bytes) -> bytes:
    """Return a tagged element, padded to eight bytes, in the machine's byte order as SciPy's part of the file is."""
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)
