"""Poles, and the margin of a certificate."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes

from cascadekit.certificates.certificate import Certificate, ConfidenceCertificate
from cascadekit.design.design import Design, check_design
from cascadekit.errors import ArgumentError
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.stability import loop_poles
from cascadekit.plotting import canvas
from cascadekit.text import percent

# A peak of the loop gain outside this range is drawn on a logarithmic axis.
_LEAST_LINEAR = 0.05
_MOST_LINEAR = 10


def plot_poles(design: Design, ax: canvas.Target = None, *, model: Interconnection | None = None) -> Axes:
    """Draw the open- and closed-loop poles of the fitted plant, or of `model`, internal models included.

    The view closes in on the poles and the point 1, near which those of a slow plant crowd.
    """
    loop = check_design(design).loop(model)
    # An observer's poles belong to the closed loop alone.
    size = len(loop.A) - len(loop.law.A)
    kept = np.delete(np.arange(len(loop.A)), np.s_[size : size + loop.law.estimates])
    opened = loop_poles(loop.A[np.ix_(kept, kept)])
    (ax,) = canvas.axes_for(ax, (5.2, 6.2))
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 1441))
    ax.plot(circle.real, circle.imag, color=canvas.GREY, linewidth=1, label="unit circle")
    if design.decay is not None:
        asked = design.decay * circle
        ax.plot(asked.real, asked.imag, ":", color=canvas.GREY, label=f"radius asked for, {design.decay:g}")
    ax.plot(opened.real, opened.imag, "x", color=canvas.ORANGE, label="open loop")
    ax.plot(loop.poles.real, loop.poles.imag, "o", color=canvas.BLUE, fillstyle="none", label="closed loop")
    _frame(ax, np.concatenate([opened, loop.poles, [1.0]]))
    verdict = f"{'stable' if loop.stable else 'NOT stable'}, radius {loop.radius:.5g}"
    canvas.verdict_title(ax, f"Loop on {'the fitted plant' if model is None else 'the model'}: {verdict}", loop.stable)
    ax.set(xlabel="real part", ylabel="imaginary part")
    canvas.legend_below([ax])
    return ax


def _frame(ax: Axes, points: Array) -> None:
    points = points[np.isfinite(points)]
    centre = (points.real.min() + points.real.max()) / 2
    half = 1.15 * max(points.real.max() - centre, np.abs(points.imag).max(), 1e-4)
    ax.set(xlim=(centre - half, centre + half), ylim=(-half, half), aspect="equal")
    ax.locator_params(nbins=6)
    ax.grid(alpha=0.25)


def plot_margin(certificate: Certificate | ConfidenceCertificate, ax: canvas.Target = None) -> Axes:
    """Draw the scaled loop gain over frequency. The certificate holds if it stays below 1.

    The curve is sampled and may miss a narrow peak, so the bound that the verdict rests on is drawn too.
    """
    if not isinstance(certificate, Certificate | ConfidenceCertificate):
        raise ArgumentError(f"Got a {type(certificate).__name__}. Give the Certificate that `certify` returned.")
    (ax,) = canvas.axes_for(ax, (8.0, 3.8))
    frequencies = np.geomspace(1e-4, math.pi, 400) / (certificate.dt or 1.0)
    level, stopped = "", "the proof stopped early"
    if isinstance(certificate, ConfidenceCertificate):
        level, stopped = f" at {percent(certificate.confidence)} confidence", "the test stopped early"
        frequencies = np.union1d(frequencies, certificate.frequencies[certificate.frequencies > frequencies[0]])
    elif certificate.contradicted:
        stopped = "the data contradict the noise bound"
    canvas.over_frequency(ax, frequencies[0], frequencies[-1], certificate.dt)
    ax.set_ylabel("scaled loop gain")
    ax.axhline(1, color=canvas.RED, linewidth=1, label="limit of the test" if level else "limit of the proof")
    peak = 1 - certificate.margin
    if math.isfinite(peak):
        ax.plot(frequencies, certificate.loop_gain(frequencies), color=canvas.BLUE, label="loop gain")
        ax.axhline(
            peak, color=canvas.GREY, linestyle=":", label=f"{'its' if level else 'bound on its'} peak, {peak:.3g}"
        )
        if peak > _MOST_LINEAR or 0 < peak < _LEAST_LINEAR:
            ax.set(yscale="log")
        else:
            ax.set(ylim=(0, 1.1 * max(peak, 1)))
        ax.grid(alpha=0.25)
        detail = f"margin {certificate.margin:.3g}"
    else:
        ax.set_ylim(0, 1.1)
        ax.text(0.5, 0.45, "There is no loop gain to draw.", ha="center", transform=ax.transAxes)
        detail = stopped
    canvas.verdict_title(
        ax, f"{'Certified' if certificate.holds else 'Not certified'}{level}: {detail}", certificate.holds
    )
    canvas.legend_below([ax])
    return ax
