"""The H∞ norm, and the small-gain test on systems, numbers and estimated gains."""

from __future__ import annotations

import contextlib
import itertools
import math
import numbers
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from cascadekit.analysis.gain_matrix import loop_gain
from cascadekit.analysis.gain_verdicts import GraphSmallGain, SmallGain
from cascadekit.errors import ArgumentError
from cascadekit.identification.gain_interval import SignalGain
from cascadekit.model.realisation import Matrices, companion_form
from cascadekit.numerics.norms import peak_gain, peak_gain_bound


class _Gain(NamedTuple):
    """An element's H∞ norm, and the same with its rounding error added."""

    norm: float
    bound: float


def hinf_norm(sys: Any) -> float:
    """Return the H∞ norm of a python-control StateSpace or TransferFunction; inf where it is unstable.

    Every pole counts, even one that a zero cancels.

    >>> import control
    >>> round(hinf_norm(control.tf(1, [1, -0.5], dt=True)), 9), hinf_norm(control.tf(1, [1, -2], dt=True))
    (2.0, inf)
    """
    matrices = _realisation(sys, "sys")
    return math.inf if matrices is None else peak_gain(*matrices, discrete=sys.isdtime(strict=True))


def small_gain(first: Any, second: Any = None) -> SmallGain | GraphSmallGain:
    """Test whether feedback among stable elements is stable, from their H∞ gains alone.

    An element is a python-control system, a number that bounds its gain, or the result of `signal_gain`. That
    counts by its upper end, and makes the verdict statistical.

    Args:
        first, second: two elements, each of which drives the other. The test is ‖first‖∞ ‖second‖∞ < 1.
            Or, as `first` alone, a networkx.DiGraph. Each node is a signal, the sum of the edges that enter it, and
            each edge has an element as its "gain". The matrix of gains must have a spectral radius below 1.

    Returns:
        `holds`, `loop_gain`, `margin` and `confidence`; for a graph, also the limiting `cycle` and its `cycle_gain`.

    >>> small_gain(0.5, 1.5).loop_gain
    0.75
    >>> result = small_gain(nx.DiGraph([("a", "b", {"gain": 2.0}), ("b", "a", {"gain": 0.3})]))
    >>> result.holds, result.cycle, result.cycle_gain
    (True, ('a', 'b'), 0.6)
    """
    if isinstance(first, nx.Graph) != (second is None):
        raise ArgumentError("small_gain takes a networkx.DiGraph alone, or two elements that drive each other.")
    if second is None:
        return _graph_test(first)
    norms, bounds = zip(*_gains([("first", first), ("second", second)]), strict=True)
    systems = hasattr(first, "ninputs") and hasattr(second, "ninputs")
    if systems and (first.ninputs, first.noutputs) != (second.noutputs, second.ninputs):
        raise ArgumentError(
            f"first is {first.noutputs} x {first.ninputs} and second is {second.noutputs} x "
            f"{second.ninputs} (outputs x inputs). Give each as many inputs as the other has outputs."
        )
    return SmallGain(math.prod(bounds) < 1, *norms, confidence=_joint_confidence([first, second]))


def _graph_test(graph: nx.DiGraph) -> GraphSmallGain:
    edges, nodes = list(graph.edges(data="gain")), list(graph)
    if not graph.is_directed() or not edges:
        raise ArgumentError('The graph has no directed edges. Give a networkx.DiGraph with a "gain" on each edge.')
    if any("gain" in attributes for attributes in graph.nodes.values()):
        raise ArgumentError('A node has a "gain", but nodes are signals. Put each gain on an edge between two.')
    gains = _gains([(f'The "gain" of the edge {source!r} -> {target!r}', gain) for source, target, gain in edges])
    confidence, place = _joint_confidence([gain for *_, gain in edges]), {node: i for i, node in enumerate(nodes)}
    norms, bounds = both = np.zeros((2, len(nodes), len(nodes)))
    for (source, target, _), gain in zip(edges, gains, strict=True):
        both[:, place[source], place[target]] += gain
    if unbounded := tuple((nodes[i], nodes[j]) for i, j in np.argwhere(np.isinf(norms))):
        cycle: list[Any] = []
        for source, target in unbounded[::-1]:
            with contextlib.suppress(nx.NetworkXNoPath):
                cycle = [source, *nx.shortest_path(graph, target, source)[:-1]]
        return GraphSmallGain(False, math.inf, tuple(cycle), math.inf, unbounded, confidence=confidence)
    radius, _, cycle = loop_gain(norms)
    holds = bool(np.isfinite(bounds).all()) and loop_gain(bounds).below_one
    around = math.prod(float(norms[edge]) for edge in itertools.pairwise(cycle + cycle[:1])) if cycle else 0.0
    return GraphSmallGain(holds, radius, tuple(nodes[i] for i in cycle), around, confidence=confidence)


def _joint_confidence(elements: list[Any]) -> float | None:
    """Return the least chance that every interval covers its gain, however they depend on each other."""
    estimates = {element for element in elements if isinstance(element, SignalGain)}
    return max(1 - math.fsum(1 - gain.confidence for gain in estimates), 0.0) if estimates else None


def _gains(elements: list[tuple[str, Any]]) -> list[_Gain]:
    """Return the gain of each named element. The systems among them must share a time base."""
    import control

    gains, dt = [], None
    for what, element in elements:
        value = element.upper if isinstance(element, SignalGain) else element
        if isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(value):
            gains.append(_Gain(abs(float(value)), abs(float(value))))
            continue
        if not isinstance(element, control.StateSpace | control.TransferFunction):
            raise ArgumentError(
                f"{what} is {value if isinstance(value, float | None) else 'a ' + type(value).__name__}. Give a "
                "number, a python-control StateSpace or TransferFunction, or the result of signal_gain."
            )
        matrices, discrete = _realisation(element, what), element.isdtime(strict=True)
        try:
            dt = control.common_timebase(dt, element.dt)
        except ValueError:
            raise ArgumentError(
                f"The time bases differ: dt is {dt} and {element.dt}. Sample all systems at one rate."
            ) from None
        norms = (peak_gain, peak_gain_bound)
        gains.append(_Gain(*(math.inf if matrices is None else norm(*matrices, discrete=discrete) for norm in norms)))
    return gains


def _realisation(sys: Any, what: str) -> Matrices | None:
    """Return A, B, C and D, or None for an improper transfer function, which has a pole at infinity."""
    import control

    if isinstance(sys, control.TransferFunction):
        matrices = companion_form(sys)
    elif isinstance(sys, control.StateSpace):
        matrices = sys.A, sys.B, sys.C, sys.D
    else:
        raise ArgumentError(
            f"{what} is a {type(sys).__name__}. Give a python-control StateSpace or TransferFunction, "
            "such as control.ss(A, B, C, D, dt)."
        )
    if sys.dt is None and matrices is not None and len(matrices[0]):
        raise ArgumentError(f"{what} has dt=None. Give it dt=0 for continuous time, or its sampling period.")
    return matrices
