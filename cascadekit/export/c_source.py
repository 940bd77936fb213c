"""A controller as one C99 file."""

from __future__ import annotations

import json
import math
import os
import re
import textwrap
from collections.abc import Iterable
from string import Template

from cascadekit.design.design import Design, check_design
from cascadekit.design.law import ControlLaw
from cascadekit.errors import ArgumentError
from cascadekit.files import write_atomically
from cascadekit.numerics.arrays import Array

# A line that starts with + is for a controller with a state of its own, and one with - for one without.
_SOURCE = """\
/*
${description}
 *
 * Call ${name}_reset once, and then ${name}_step once each sample. All signals are in absolute units.
 * With reference NULL, any tracked sensors are held at the operating point.
 *
 * ${name}_step returns 0. If a measurement or a reference is NaN or infinite, or the arithmetic overflows,
 * it returns 1, leaves the state as it was and repeats the last input; after a reset, that is the operating
 * point's, within the limits. The loop is then open: stop the plant safely if this goes on.
 *
 * Either include this file in one source file, or compile it on its own. Other source files get its
 * declarations by defining ${NAME}_DECLARATIONS_ONLY before they include it.
 */
#ifndef ${NAME}_INCLUDED
#define ${NAME}_INCLUDED

#define ${NAME}_MEASURED ${measured}
#define ${NAME}_REFERENCES ${references}
#define ${NAME}_INPUTS ${inputs}
+#define ${NAME}_ORDER ${order}
${sample_time}

typedef struct {
+    double internal[${NAME}_ORDER]; /* the controller's own state */
    double input[${NAME}_INPUTS]; /* the last input */
} ${name}_state;

#ifdef __cplusplus
extern "C" {
#endif
void ${name}_reset(${name}_state *state);
int ${name}_step(${name}_state *state, const double *measured, const double *reference, double *input);
#ifdef __cplusplus
}
#endif

#ifndef ${NAME}_DECLARATIONS_ONLY

#include <float.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "This controller must be able to see NaN. Compile it without -ffast-math and -ffinite-math-only."
#endif
#if DBL_MANT_DIG < 53 && !defined(${NAME}_SHORT_DOUBLE)
#error "This double rounds the gains. Check that the loop bears it, then define ${NAME}_SHORT_DOUBLE."
#endif

/* The constants are hexadecimal so that they are exact. */
${constants}

static int ${name}_finite(double value)
{
    return value >= -DBL_MAX && value <= DBL_MAX;
}

static double ${name}_clip(double value, int i)
{
    return value < ${name}_lower[i] ? ${name}_lower[i] : value > ${name}_upper[i] ? ${name}_upper[i] : value;
}

void ${name}_reset(${name}_state *state)
{
+    for (int i = 0; i < ${NAME}_ORDER; ++i)
+        state->internal[i] = 0.0;
    for (int i = 0; i < ${NAME}_INPUTS; ++i)
        state->input[i] = ${name}_clip(${name}_input0[i], i);
}

int ${name}_step(${name}_state *state, const double *measured, const double *reference, double *input)
{
    /* Each signal enters a sum below even where its gain is 0, so testing the sums tests the signals. */
    ${name}_state next;
    double v[${NAME}_MEASURED + ${NAME}_REFERENCES];
+    double excess[${NAME}_INPUTS];
    int finite = 1;

    for (int j = 0; j < ${NAME}_MEASURED; ++j)
        v[j] = measured[j] - ${name}_signal0[j];
    for (int j = ${NAME}_MEASURED; j < ${NAME}_MEASURED + ${NAME}_REFERENCES; ++j)
        v[j] = reference ? reference[j - ${NAME}_MEASURED] - ${name}_signal0[j] : 0.0;
    for (int i = 0; i < ${NAME}_INPUTS; ++i) {
        double wanted = 0.0;
        for (int j = 0; j < ${NAME}_MEASURED + ${NAME}_REFERENCES; ++j)
            wanted += ${name}_D[i][j] * v[j];
        wanted += ${name}_input0[i];
+        for (int j = 0; j < ${NAME}_ORDER; ++j)
+            wanted += ${name}_C[i][j] * state->internal[j];
        finite = finite && ${name}_finite(wanted);
        next.input[i] = ${name}_clip(wanted, i);
+        excess[i] = next.input[i] - wanted;
    }
+    for (int i = 0; i < ${NAME}_ORDER; ++i) {
+        double sum = 0.0;
+        for (int j = 0; j < ${NAME}_ORDER; ++j)
+            sum += ${name}_A[i][j] * state->internal[j];
+        for (int j = 0; j < ${NAME}_MEASURED + ${NAME}_REFERENCES; ++j)
+            sum += ${name}_B[i][j] * v[j];
+        for (int j = 0; j < ${NAME}_INPUTS; ++j)
+            sum += ${name}_E[i][j] * excess[j];
+        finite = finite && ${name}_finite(sum);
+        next.internal[i] = sum;
+    }

    if (finite)
        *state = next;
    for (int i = 0; i < ${NAME}_INPUTS; ++i)
        input[i] = state->input[i];
    return !finite;
}

#endif
#endif
"""
_CONSTANTS = "signal0", "input0", "lower", "upper", "A", "B", "C", "D", "E"


def to_c(design: Design, path: str | os.PathLike[str], *, name: str = "controller") -> None:
    """Write `design.stepper()` as a C99 file that needs no library and no heap.

    It defines the struct `<name>_state` and the functions `<name>_reset` and `<name>_step`. Its opening comment
    lists the signals, the sample time and the design's warnings, and says how to call them.
    """
    law = check_design(design).law
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name):
        raise ArgumentError(
            f"name is {name!r}, which cannot start a C name. Give an ASCII letter, then letters, digits or underscores."
        )
    unwanted = "-" if law.states else "+"
    lines = [re.sub("^[+-]", "", line) for line in _SOURCE.splitlines(keepends=True) if not line.startswith(unwanted)]
    source = Template("".join(lines)).substitute(
        name=name,
        NAME=name.upper(),
        description="\n".join(f" * {line}".rstrip() for line in _description(design, law)),
        measured=len(law.sensors),
        references=len(law.references),
        inputs=len(law.inputs),
        order=len(law.states),
        sample_time="" if law.dt is None else f"#define {name.upper()}_SAMPLE_TIME {_number(law.dt)}",
        constants="\n".join(_constants(law, name)),
    )
    write_atomically(path, source.encode("ascii"))


def _description(design: Design, law: ControlLaw) -> list[str]:
    """Return the lines of the opening comment that depend on the design."""
    timing = "not recorded; run at the rate of the log" if law.dt is None else f"{law.dt!r} s"
    lines = [f"A controller from cascadekit: {_inert(design.method)}.", f"Sample time: {timing}.", ""]
    for label, texts in ("WARNING", design.warnings), ("Note", design.notes):
        for text in texts:
            lines += [*textwrap.wrap(f"{label}: {_inert(text)}", 105, break_long_words=False), ""]
    for index, (signal, rest) in enumerate(zip(law.sensors, law.sensor0, strict=True)):
        lines.append(f'measured[{index}]  "{_inert(signal)}", operating point {rest:.6g}')
    lines += [f'reference[{index}] "{_inert(signal)}"' for index, signal in enumerate(law.references)]
    for index, signal in enumerate(law.inputs):
        reach = f"limits {law.lower[index]:g} to {law.upper[index]:g}"
        lines.append(f'input[{index}]     "{_inert(signal)}", operating point {law.input0[index]:.6g}, {reach}')
    return lines


def _inert(text: str) -> str:
    r"""Return `text` with JSON's escapes, as one line of ASCII with no trigraph and no comment mark.

    >>> print(_inert("a*/b??/°C"))
    a\u002a/b?\u003f/\u00b0C
    """
    return re.sub(r"\*(?=/)|(?<=/)\*|(?<=\?)\?", lambda mark: f"\\u{ord(mark[0]):04x}", json.dumps(text)[1:-1])


def _constants(law: ControlLaw, name: str) -> Iterable[str]:
    """Yield the definition of each array of `law` that is not empty."""
    for field in _CONSTANTS:
        array = getattr(law, field)
        if array.size:
            shape = "".join(f"[{length}]" for length in array.shape)
            yield f"static const double {name}_{field}{shape} = {_initialiser(array)};"


def _initialiser(array: Array) -> str:
    entries = map(_initialiser if array.ndim > 1 else _number, array)
    return "{\n" + textwrap.indent(",\n".join(entries), "    ") + "\n}"


def _number(value: float) -> str:
    if math.isinf(value):
        return "DBL_MAX" if value > 0 else "-DBL_MAX"
    return f"{float(value).hex()} /* {float(value)!r} */"
