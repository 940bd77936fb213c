"""The H∞ gain from one signal to another, with the interval that a log leaves.

Where another path leads around a sensor that is the source, the gain is the ratio of the target's and the source's
responses to the input. With several such inputs there is no one ratio, and the call is refused.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cascadekit.certificates.certificate import loop_notes
from cascadekit.certificates.confidence import fit_for
from cascadekit.certificates.statistical.network import Network, closed_loop
from cascadekit.certificates.statistical.paths import path_between, upstream_part
from cascadekit.certificates.statistical.region import Region, check_confidence
from cascadekit.certificates.statistical.sweep import Sweep
from cascadekit.design.design import Design
from cascadekit.errors import ArgumentError, SolveError
from cascadekit.identification.fit import Fit
from cascadekit.identification.gain_interval import SignalGain
from cascadekit.identification.identify import Data, fit_of, logged
from cascadekit.identification.plant_log import PlantLog
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.names import control_labels
from cascadekit.numerics.threads import single_threaded
from cascadekit.text import listing

# The ends move out by this share, for what the grid misses of a peak and for lying just inside the unit circle.
_SLACK = 2e-4


@single_threaded()
def signal_gain(
    plant: Interconnection | Design, data: Data, *, source: str, target: str, confidence: float = 0.99
) -> SignalGain:
    """Estimate the largest gain over frequency from `source` to `target`, with a confidence interval.

    From a sensor, it is how far the target moves for each unit that the source moves, when what drives the source
    moves both: the gain of string stability. Inputs that do not reach the source stand still.

    Args:
        plant: a plant, or a design for the gain in its closed loop.
        data: a log of the plant, in open or closed loop, or a fit to one. It need not be that of a design.
        source: an input, a measured disturbance or a sensor of a plant. For a design it is an input of
            `closed_loop()`: a reference, the load `<input>_d`, or a measured disturbance, with its feedforward.
        target: a sensor downstream of the source. For a design it is any sensor, or an input of the plant, which
            stands for what the controller asks of it.
        confidence: the least probability that the interval covers the true gain, under the assumptions in its notes.

    Returns:
        A SignalGain, which `small_gain` takes. Its `upper` is inf where the log does not show that the path is stable.

    Raises:
        CascadeError: the log is too poor for any fit, or no single gain leads from the source to the target.

    >>> import cascadekit as ck
    >>> rig = ck.Interconnection.series([ck.Subsystem.from_matrices("tank", [[0.8]], [[0.4]])])
    >>> data = rig.simulate(500, measurement_noise=0.02, seed=0)
    >>> plant = ck.Interconnection.series([ck.Subsystem("tank", ["level"])], inputs=["pump"])
    >>> gain = signal_gain(plant, data, source="pump", target="level")
    >>> 1.9 < gain.lower < 0.4 / (1 - 0.8) < gain.upper < 2.1
    True
    """
    confidence = check_confidence(confidence)
    if isinstance(plant, Design):
        fit, law = fit_for(plant, data), plant.law
        start = _index(source, (*law.references, *(f"{name}_d" for name in law.inputs), *law.disturbances), "source")
        end = _index(target, law.sensors + law.inputs, "target")
        region = Region.of(fit)
        networks = [closed_loop(one, law, start, end) for one in region.each.values()]
        notes = loop_notes(plant, logged(data))
    elif isinstance(plant, Interconnection):
        plant = plant.with_dt(logged(data).dt)
        sources = plant.exogenous + plant.sensors
        ends = sources[_index(source, sources, "source")], plant.sensors[_index(target, plant.sensors, "target")]
        # A fit that exists is used whole. A new one need not go past the target.
        fit = fit_of(plant if isinstance(data, Fit) else upstream_part(plant, *ends), data)
        region, networks, notes = path_between(fit, *fit.plant.physical.signals.places(ends))
        region = replace(region, notes=tuple(n for n in region.notes if n not in _unused(plant, fit)))
    else:
        raise ArgumentError(f"Got a {type(plant).__name__}. Give an Interconnection, or a Design for its closed loop.")
    return _interval(region, networks, (source, target), confidence, notes)


def _unused(plant: Interconnection, fit: Fit) -> set[str]:
    """Return the notes on matching the log that arise only as `fit` leaves out the last stages of `plant`."""
    return set(PlantLog.of(fit.plant, logged(fit)).notes) - set(PlantLog.of(plant, logged(fit)).notes)


def _index(name: object, names: Sequence[str], what: str) -> int:
    """Return the place of a signal, by its own name or by the one that python-control has for it."""
    for known in list(names), control_labels(names):
        if isinstance(name, str) and name in known:
            return known.index(name)
    raise ArgumentError(f"{what} is {name!r}. Choose among {listing(names)}.")


def _interval(
    region: Region, networks: list[Network], ends: tuple[str, str], confidence: float, notes: tuple[str, ...]
) -> SignalGain:
    sweep = Sweep.enclosing([Sweep.of(network, confidence) for network in networks])
    if sweep.stable is None:
        raise SolveError(f"Rounding error hides the gain from {ends[0]!r} to {ends[1]!r}. Ask for a shorter path.")
    band, frequencies = sweep.band * [[1 - _SLACK], [1], [1 + _SLACK]], sweep.angles / (region.plant.dt or 1.0)
    doubts = []
    if region.objection:
        band[0], band[2] = 0.0, np.inf
        doubts.append(f"There is no interval. {region.objection}")
    # An unstable path has an infinite gain, so the lower end holds either way.
    lower, estimate, upper = map(float, band.max(axis=1))
    if len(networks) > 1 and not doubts:
        notes = ("The interval takes in each plant that the log shows, and the estimate is the largest.", *notes)
    if not sweep.stable:
        estimate = upper = math.inf
        doubts.append("The fitted path is unstable or integrates, so its gain is infinite.")
    elif math.isinf(upper) and not doubts:
        where = frequencies[sweep.loop_gain.argmax()]
        doubts.append(
            f"The log does not show that the path is stable, so there is no upper end. It says least near frequency "
            f"{where:.2g}: record a longer one, with more input there."
        )
    passed = [one.statement for one in region.assumptions if one.status == "passed"]
    assumed = [f"It assumes that {one}." for one in region.assumptions if one.status != "passed"]
    assumed += [f"It also assumes, and the log agrees, that {'; '.join(passed)}."] if passed else []
    peak = float(frequencies[band[1].argmax()])
    texts = (*doubts, *notes, *region.notes, *assumed)
    return SignalGain(*ends, lower, estimate, upper, confidence, peak, frequencies, band, texts, region.plant.dt)
