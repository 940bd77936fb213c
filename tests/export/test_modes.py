"""The C file through any order of calls, here and on an Arduino Uno, and the MAT file's whole loop."""

import re
import shutil
import subprocess
import warnings

import numpy as np
import observers
import pytest
from numpy.testing import assert_allclose
from observers import REST
from scipy.io import loadmat

from cascadekit.design.blocks import Feedforward
from cascadekit.export import to_c, to_mat

STRICT = "-Wall", "-Wextra", "-pedantic", "-Werror", "-Wconversion", "-Wshadow"
DESIGNS = {
    "observer": lambda: observers.fed().with_limits((5, 7)),
    "pid": lambda: observers.nested(Feedforward("rain", "h1", -0.5, 20, 4, 4)).with_limits(
        {"pump": (5.6, 6.3), "h1": (9, 10.5)}
    ),
}
# Each row is a call's number, two sensors, the reference, the rain and the manual pump.
DRIVER = """
#include <stdio.h>
#include "law.c"
int main(void)
{
    law_state state;
    double v[5], u;
    int call;
    law_reset(&state);
    while (scanf("%d %lf %lf %lf %lf %lf", &call, v, v + 1, v + 2, v + 3, &u) == 6) {
        const int status = call == 0 ? law_step(&state, v, v + 2, v + 3, &u)
            : call == 1 ? law_track(&state, v, &u, v + 3) : law_take_over(&state, v, &u, v + 3);
        printf("%d %.17g\\n", status, u);
    }
    return 0;
}
"""


def course(design, calls, faults=0.0):
    """Return the rows for `DRIVER` of a closed loop, and what it should print."""
    (a, b), x, stepper, rng = observers.rainy().matrices(), np.zeros(6), design.stepper(), np.random.default_rng(0)
    rows, printed = [], []
    for k, call in enumerate(calls):
        y, reference = REST.state + x[-2:] + rng.normal(0, 0.05, 2), 7.5 + 6 * np.sin(k / 30)
        rain, pump = 2 + np.sin(k // 9), np.array([rng.uniform(4.5, 7.5)])
        read, y[0] = np.where(rng.random(2) < [faults, faults * (call == 1)], np.nan, [rain, y[0]])
        rows.append([call, *y, reference, read, *pump])
        with warnings.catch_warnings(action="ignore"):
            if call:
                (stepper.track, stepper.reset)[call - 1](y, pump, read)
            else:
                pump = stepper.step(y, reference, read)
        printed.append([1 if "h1" in stepper.failed else 2 * len(stepper.failed), *pump])
        x = a @ x + b @ [pump[0] - 6, rain - 2]
    return np.array(rows), np.array(printed)


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler on the PATH")
@pytest.mark.parametrize("kind", DESIGNS)
def test_c_gives_the_steppers_outputs_for_any_order_of_calls(kind, tmp_path):
    design, rng = DESIGNS[kind](), np.random.default_rng(1)
    rows, expected = course(design, np.repeat(rng.choice([0, 0, 0, 1, 2], 500), rng.choice([1, 1, 2, 9], 500)), 0.1)
    to_c(design, tmp_path / "law.c", name="law")
    (tmp_path / "main.c").write_text(DRIVER)
    subprocess.run(["cc", "-std=c99", "-O2", *STRICT, "main.c", "-o", "main"], cwd=tmp_path, check=True)
    text = "\n".join(" ".join(f"{value:.17g}" for value in row) for row in rows)
    printed = subprocess.run([tmp_path / "main"], input=text, capture_output=True, text=True, check=True).stdout
    assert_allclose(np.loadtxt(printed.splitlines()), expected, atol=1e-9)
    assert set(expected[:, 0]) == {0, 1, 2}


@pytest.mark.parametrize("kind", DESIGNS)
def test_the_mat_file_runs_the_whole_loop_as_documented(kind, tmp_path):
    design = DESIGNS[kind]()
    rows, expected = course(design, [0] * 300)
    to_mat(design, tmp_path / "law.mat")
    m = loadmat(tmp_path / "law.mat")
    deviations = rows[:, 1:5, None] - np.vstack([m["state0"], m["reference0"], m["disturbance0"]])
    xi, count = m["start"] @ deviations[0, :2] + m["disturbance_start"] @ deviations[0, 3:], len(m["inner_C"])
    for v, (_, pump) in zip(deviations, expected, strict=True):
        e = np.zeros((count, 1))
        for i in range(count):
            setpoint = m["inner0"][i] + m["inner_C"][i] @ xi + m["inner_D"][i] @ v + m["inner_F"][i] @ e
            e[i] = np.clip(setpoint, m["inner_min"][i], m["inner_max"][i]) - setpoint
        wanted = m["input0"] + m["C"] @ xi + m["D"] @ v + m["inner_F"][count:] @ e
        u = np.clip(wanted, m["input_min"], m["input_max"])
        moved = m["A"] @ xi + m["B"] @ v + m["antiwindup"] @ (u - wanted) + m["inner_E"] @ e - xi
        xi = xi + moved * (m["stops"] * moved * np.vstack([e, u - wanted]).T >= 0).all(axis=1, keepdims=True)
        assert u.item() == pytest.approx(pump)


# Makes each kind of call, and prints the inputs and then all the RAM that was touched, the stack included.
UNO = """
#include <avr/io.h>
#include <avr/sleep.h>
#include "law.c"
static law_state state;
extern unsigned char __heap_start;
static void put(char letter)
{
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = (unsigned char)letter;
}
static void print(long number)
{
    put('=');
    for (long digit = 100000; digit; digit /= 10)
        put((char)('0' + number / digit % 10));
    put('\\n');
}
int main(void)
{
    volatile unsigned char *byte;
    UCSR0B = 1 << TXEN0;
    for (byte = &__heap_start; (unsigned)byte < SP; ++byte)
        *byte = 0xa5;
    law_reset(&state);
    for (int k = 0; k < 20; ++k) {
        float measured[2] = {10, 7.5f + (float)k / 64}, reference = 8, pump = 6.5f;
        if (k < 3)
            law_take_over(&state, measured, &pump);
        else if (k < 6)
            law_track(&state, measured, &pump);
        else
            law_step(&state, measured, &reference, &pump);
        print((long)(pump * 1e4f));
    }
    for (byte = &__heap_start; *byte == 0xa5;)
        ++byte;
    print(RAMEND + 1 - RAMSTART - (byte - &__heap_start));
    sleep_enable();
    sleep_cpu();
    return 0;
}
"""


@pytest.mark.skipif(not (shutil.which("avr-gcc") and shutil.which("simavr")), reason="needs gcc-avr and simavr")
@pytest.mark.parametrize("language", [("-xc", "-std=c99"), ("-xc++", "-std=c++11")])
def test_sixty_samples_of_dead_time_run_in_700_bytes_on_an_uno(language, tmp_path):
    design = observers.lqg(observers.tanks(60), ["h2"], point=REST).with_limits((0, 12))
    to_c(design, tmp_path / "law.c", name="law", precision="single")
    (tmp_path / "main.c").write_text(UNO)
    build = "avr-gcc", *language, "-mmcu=atmega328p", "-Os", *STRICT[:4], "main.c", "-o", "main.elf"
    subprocess.run(build, cwd=tmp_path, check=True)
    simulate = "simavr", "-m", "atmega328p", "-f", "16000000", "main.elf"
    ran = subprocess.run(simulate, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    *inputs, ram = map(int, re.findall(r"=(\d{6})", ran.stdout + ran.stderr))
    stepper, readings = design.stepper(), [[10, 7.5 + k / 64] for k in range(20)]
    for k in range(6):
        (stepper.reset if k < 3 else stepper.track)(readings[k], [6.5])
    assert_allclose(np.array(inputs[6:]) / 1e4, [stepper.step(y, 8)[0] for y in readings[6:]], atol=1e-3)
    assert 4 * len(design.law.states) < ram <= 700
