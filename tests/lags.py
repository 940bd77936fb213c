"""Logs of plants made of lags and dead times, with the true systems."""

import control
import numpy as np
from scipy import signal

import cascadekit as ck

ONE = ck.Interconnection.series([ck.Subsystem("s", outputs=["y"])])


def steps(samples, hold=8, inputs=1, seed=0):
    levels = np.random.default_rng(seed).uniform(-1, 1, (inputs, samples // hold + 1))
    return np.repeat(levels, hold, axis=1)[:, :samples]


def noisy(values, deviation=0.01, seed=1):
    return values + deviation * np.random.default_rng(seed).standard_normal(np.shape(values))


def lag(pole, delay=0, gain=1.0):
    """Return a lag of this steady gain behind a dead time, with a sample time of 1."""
    a = np.eye(delay + 1, k=1)
    a[0, 0] = pole
    return control.ss(a, np.eye(delay + 1)[:, -1:] * gain * (1 - pole), np.eye(1, delay + 1), 0, 1)


def respond(system, inputs):
    return signal.dlsim((system.A, system.B, system.C, system.D, 1), np.atleast_2d(inputs).T)[1].T


def beside(*systems):
    """Return the system that gives the outputs of all these from one input."""
    whole = control.append(*systems)
    return control.ss(whole.A, whole.B.sum(axis=1, keepdims=True), whole.C, 0, 1)


def log(inputs, sensor, **options):
    return ck.DataSet(inputs, outputs={"s": sensor}, dt=1.0, **options)
