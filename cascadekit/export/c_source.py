"""A controller as one C file."""

from __future__ import annotations

import json
import math
import os
import re
import textwrap
from collections.abc import Iterable
from string import Template
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from cascadekit.design.design import Design, check_design
from cascadekit.design.law import ControlLaw, Takeover
from cascadekit.design.takeover import takeover_of
from cascadekit.errors import ArgumentError
from cascadekit.export.c_template import SOURCE
from cascadekit.export.single_precision import check_single_precision, rounded, rounded_law
from cascadekit.files import write_atomically
from cascadekit.numerics.arrays import Array, check_choice

_WIDTH = 105


class _Real(NamedTuple):
    """A floating type of C: its name, the prefix of its macros in float.h, and its binary digits."""

    name: str
    macro: str
    digits: int

    def literal(self, value: float) -> str:
        """Return the shortest constant that reads back as `value`, which this type must hold exactly."""
        if math.isinf(value):
            return f"{'-' if value < 0 else ''}{self.macro}_MAX"
        return repr(float(value)) if self.name == "double" else f"{np.format_float_scientific(np.float32(value))}f"


_REALS = {"double": _Real("double", "DBL", 53), "single": _Real("float", "FLT", 24)}


def to_c(
    design: Design,
    path: str | os.PathLike[str],
    *,
    name: str = "controller",
    precision: Literal["double", "single"] = "double",
) -> None:
    """Write `design.stepper()` as one file of C99 and C++11 that needs no library and no heap.

    Its opening comment lists the signals, the sample time and the design's warnings, and says how to call it.

    Args:
        design: what a synthesis returned.
        path: the file to write.
        name: starts each C name: the struct `<name>_state`, and `<name>_reset`, `_step`, `_track` and `_take_over`.
        precision: "single" uses float throughout. It raises a SolveError, and writes nothing, unless the rounded
            loop keeps its margins and its tracking on the fitted plant.

    Example:
        to_c(design, "tanks.c", name="tanks", precision="single")
    """
    write_atomically(path, c_source(check_design(design), name, precision).encode("ascii"))


def c_source(design: Design, name: str, precision: str = "double") -> str:
    """Return the text that `to_c` writes."""
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name):
        raise ArgumentError(
            f"name is {name!r}, which cannot start a C name. Give an ASCII letter, then letters, digits or underscores."
        )
    check_choice(precision, "precision", tuple(_REALS))
    law, takeover, real = design.law, takeover_of(design.law), _REALS[precision]
    matrix, fade = _law_matrix(law, takeover), np.array(takeover.fade)
    if precision == "single":
        check_single_precision(design, matrix)
        law, matrix, fade = rounded_law(law), rounded(matrix), rounded(fade)
    order, kept = len(law.states), len(law.states) - len(takeover.resume)
    sequence, copies = _sequence(law.A, kept)
    # Nothing that is below `safe` can make a row overflow; the factor leaves room for rounding.
    safe = float(np.finfo(precision).max) / 2 / max(np.abs(matrix).sum(axis=1).max(), 1.0)
    matrix = np.hstack([matrix[:, :order], matrix[:, sequence[:copies]], matrix[:, order:]])
    matrix[:, sequence[:copies]] = 0.0
    index = "unsigned short" if max(np.count_nonzero(matrix), matrix.shape[1]) < 2**16 else "unsigned long"
    scalars = {"fade": float(fade), "safe": safe}
    constants = [f"static const {real.name} {name}_{key} = {real.literal(value)};" for key, value in scalars.items()]
    constants += _constants(law, matrix, sequence, name, real, index)
    source = re.sub(r"(?m)^\+" if law.states else r"(?m)^\+.*\n", "", SOURCE)
    source = re.sub(r"(?m)^\?" if law.disturbances else r"(?m)^\?.*\n", "", source)
    return Template(source).substitute(
        name=name,
        NAME=name.upper(),
        real=real.name,
        REAL=real.macro,
        digits=real.digits,
        index=index,
        description="\n".join(f" * {line}".rstrip() for line in _description(design, law)),
        measured=len(law.sensors),
        references=len(law.references),
        inputs=len(law.inputs),
        disturbances=len(law.disturbances),
        parameter=f", const {real.name} *disturbance" if law.disturbances else "",
        disturbance="disturbance" if law.disturbances else "0",
        setpoints=len(law.inner_sensors),
        nested=int(law.clamps is not None),
        kept=kept,
        copies=copies,
        order=order,
        observer=int(takeover.on_reset),
        sample_time="" if law.dt is None else f"#define {name.upper()}_SAMPLE_TIME {real.literal(law.dt)}",
        constants="\n".join(constants),
    )


def _law_matrix(law: ControlLaw, takeover: Takeover) -> Array:
    """Return the matrix that acts on [ξ; v; offset; e; u − wanted], whose rows the C file describes."""
    inner, count = law.inner, len(law.inner_sensors)
    (order, heard), width = law.B.shape, len(law.inputs)
    length, own = order + heard + 2 * width + count, slice(order - len(takeover.resume), None)

    def rows(column: int, *blocks: Array) -> Array:
        joined = np.hstack(blocks)
        return np.pad(joined, [(0, 0), (column, length - column - joined.shape[1])])

    return np.vstack(
        [
            rows(0, law.C, law.D, np.zeros((width, width)), inner.F[count:]),
            rows(0, inner.C, inner.D, np.zeros((count, width)), inner.F[:count]),
            rows(0, law.A, law.B, takeover.entry, inner.E, law.E),
            rows(order, takeover.start),
            rows(0, takeover.expected),
            rows(0, takeover.resume),
            rows(order + heard + width, inner.pushes[own]),
        ]
    )


def _sequence(a: Array, kept: int) -> tuple[list[int], int]:
    """Return an order in which to overwrite ξ with A ξ, and how many states at its start need a copy for that.

    A dead time is a chain that can be shifted in place, so it needs none. The states after those that are `kept` do.

    >>> _sequence(np.eye(4, k=-1), 3)
    ([3, 2, 1, 0], 1)
    """
    found = []
    for places in np.arange(kept), np.arange(kept)[::-1]:
        late = np.tril(a[np.ix_(places, places)] != 0, -1)
        clashes, copied = late | late.T, []
        counts = clashes.sum(axis=1)
        while counts.max(initial=0) > 0:
            copied.append(worst := counts.argmax())
            counts -= clashes[worst]
            counts[worst] = 0
        found.append((len(copied), [*places[copied].tolist(), *np.delete(places, copied).tolist()]))
    count, sequence = min(found)
    return [*range(kept, len(a)), *sequence], len(a) - kept + count


def _description(design: Design, law: ControlLaw) -> list[str]:
    """Return the lines of the opening comment that depend on the design."""
    timing = "not recorded; run at the rate of the log" if law.dt is None else f"{law.dt!r} s"
    lines = [f"A controller from cascadekit: {_inert(design.method)}.", f"Sample time: {timing}.", ""]
    for label, texts in ("WARNING", design.warnings), ("Note", design.notes):
        for text in texts:
            lines += [*textwrap.wrap(f"{label}: {_inert(text)}", _WIDTH, break_long_words=False), ""]
    for index, (signal, rest) in enumerate(zip(law.sensors, law.sensor0, strict=True)):
        lines.append(f'measured[{index}]  "{_inert(signal)}", operating point {rest:.6g}')
    lines += [f'reference[{index}] "{_inert(signal)}"' for index, signal in enumerate(law.references)]
    for index, (signal, rest) in enumerate(zip(law.disturbances, law.disturbance0, strict=True)):
        lines.append(f'disturbance[{index}] "{_inert(signal)}", operating point {rest:.6g}')
    for index, signal in enumerate(law.inputs):
        reach = f"limits {law.lower[index]:g} to {law.upper[index]:g}"
        lines.append(f'input[{index}]     "{_inert(signal)}", operating point {law.input0[index]:.6g}, {reach}')
    for signal, lower, upper in law.bounds:
        lines += [f'The set-point of "{_inert(signal)}" is kept within {lower:g} to {upper:g}.'] * (
            signal in law.sensors
        )
    return lines


def _inert(text: str) -> str:
    r"""Return `text` with JSON's escapes, as one line of ASCII with no trigraph and no comment mark.

    >>> print(_inert("a*/b??/°C"))
    a\u002a/b?\u003f/\u00b0C
    """
    return re.sub(r"\*(?=/)|(?<=/)\*|(?<=\?)\?", lambda mark: f"\\u{ord(mark[0]):04x}", json.dumps(text)[1:-1])


def _constants(
    law: ControlLaw, matrix: Array, sequence: list[int], name: str, real: _Real, index: str
) -> Iterable[str]:
    """Yield the definition of each array: the operating point, the limits, and `matrix` by its rows."""
    sparse = csr_array(matrix)
    # C has no empty arrays, so a zero gain gets one entry that no row uses.
    values, columns = (sparse.data, sparse.indices) if sparse.nnz else ([0.0], [0])
    reals = {
        "signal0": law.signal0,
        "input0": np.concatenate([law.input0, law.sensor0[list(law.inner.sensors)]]),
        "lower": np.concatenate([law.lower, law.inner.lower]),
        "upper": np.concatenate([law.upper, law.inner.upper]),
        "tolerance": takeover_of(law).tolerance,
        "value": values,
    }
    arrays = [(real.name, key, list(map(real.literal, array))) for key, array in reals.items()]
    arrays += [(index, "column", list(map(str, columns))), (index, "first", list(map(str, sparse.indptr)))]
    arrays += [(index, "sequence", list(map(str, sequence)))] if sequence else []
    for kind, key, words in arrays:
        lines = textwrap.wrap(", ".join(words), _WIDTH, break_on_hyphens=False)
        yield (
            "\n    ".join([f"{name.upper()}_TABLE static const {kind} {name}_{key}[{len(words)}] = {{", *lines])
            + "\n};"
        )
