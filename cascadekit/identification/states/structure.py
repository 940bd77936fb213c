"""Look for couplings that the data show and the declared structure rules out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np

from cascadekit.findings import Finding
from cascadekit.identification.nominal import NominalPlant
from cascadekit.identification.states.refitting import refit, still_helps
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import TINY, Array
from cascadekit.numerics.regression import Regression, autocorrelation, column_norms, compress, improves, least_squares
from cascadekit.numerics.stability import spectral_radii
from cascadekit.progress import progress
from cascadekit.text import listing

# The chance of a false alarm that the tests on one plant are allowed together.
_LEVEL = 1e-3
# In a long chain, couplings are sought only between stages this close, and from the inputs.
_NEIGHBOURS = 8
# A coupling that explains more than this share of a state's change in one sample matters by itself.
_LARGE = 0.05
# So does a smaller one, down to this share, if it leaves less than half of the residual.
_SMALL = 0.002
# Residuals count as at most this correlated, so that some samples always count as independent.
_MOST_CORRELATION = 0.999
# The share of a change that any signal can explain counts as at least this.
_LEAST_EXPLAINED = 1e-12

Source = tuple[str, tuple[int, ...]]


@dataclass(frozen=True)
class Coupling:
    """What one stage is seen to depend on beyond what was declared.

    Attributes:
        sources: those stages and inputs, each with its places in [x; u].
        share: how much of a state's change in one sample they explain.
        large: whether that matters whatever the gain.
        columns, dynamics: the stage's fit once they are allowed.
    """

    stage: Stage
    sources: tuple[Source, ...]
    share: float
    large: bool
    columns: list[int]
    dynamics: Array


class _StepwiseRegression:
    """Least-squares fits of one stage to any choice among the signals near it."""

    def __init__(self, stage: Stage, fit: NominalPlant) -> None:
        plant, log = fit.plant, fit.excerpt
        at = plant.stages.index(stage)
        near = plant.stages[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS + 1]
        sources = [(s.name, tuple(s.own)) for s in near if s is not stage]
        sources += [(plant.signals.names[j], (j,)) for j in plant.signals.exogenous]
        self.fit, self.declared = fit, stage.columns.tolist()
        self.sources = [source for source in sources if log.holds(source[1])]
        fresh = ((name, tuple(j for j in columns if j not in self.declared)) for name, columns in self.sources)
        self.undeclared = [source for source in fresh if source[1]]
        self.pool = self.columns(self.undeclared)
        self.before, self.after = log.before(self.pool), log.after(self.pool[: stage.size])
        self.factor = compress([np.vstack([np.ones(log.samples), self.before, self.after])])
        self._fits: dict[tuple[int, ...], Regression] = {}
        self.level = _LEVEL / len(plant.states) / max(len(self.undeclared), 1)

    def columns(self, extra: Sequence[Source]) -> list[int]:
        """Return the declared regressors and those of `extra`."""
        return self.declared + [column for _, columns in extra for column in columns]

    def regress(self, columns: Sequence[int]) -> Regression:
        """Fit the stage to these regressors. The search asks for the same ones many times, so each fit is kept."""
        if (key := tuple(columns)) not in self._fits:
            picked = [0, *(1 + self.pool.index(j) for j in key), *range(-len(self.after), 0)]
            self._fits[key] = least_squares(self.factor[:, picked], len(key), self.fit.excerpt.samples, self.fit.offset)
        return self._fits[key]

    def helped(self, fewer: Sequence[int], more: Sequence[int]) -> Array:
        """Return, for each state, whether the extra regressors help beyond chance."""
        wide = self.regress(more)
        predicted = wide.coefficients @ self.before[[self.pool.index(j) for j in more]]
        lag = np.clip(autocorrelation(self.after - predicted - wide.constant[:, None]), 0, _MOST_CORRELATION)
        return improves(self.regress(fewer), wide, self.level, (1 - lag) / (1 + lag))

    def select(self) -> list[Source]:
        """Add sources one at a time while they help, then drop those that the others make needless."""
        chosen: list[Source] = []
        while rest := [source for source in self.undeclared if source not in chosen]:
            now = self.columns(chosen)
            steps = [[source] for source in rest if self.helped(now, self.columns([*chosen, source])).any()]
            if not steps and not self.helped(now, self.pool).any():
                break
            chosen += min(steps or [rest], key=lambda step: _misfit(self.regress(self.columns(chosen + step))))
        for source in chosen[::-1]:
            others = [other for other in chosen if other is not source]
            if not self.helped(self.columns(others), self.columns(chosen)).any():
                chosen = others
        return chosen

    def ineffective(self, columns: list[int]) -> list[str]:
        """Return the declared sources that have no effect once the stage is fitted to `columns`."""
        drivers = [(name, own) for name, own in self.sources if set(own) & set(self.declared)]
        return [name for name, own in drivers if not self.helped([j for j in columns if j not in own], columns).any()]

    def size(self, columns: list[int]) -> tuple[float, bool]:
        """Return the largest share of a state's change that only the new signals explain, and if it is large."""
        change = self.after - self.before[: len(self.after)]
        total = column_norms((change - self.fit.offset * change.mean(axis=1, keepdims=True)).T) + TINY
        old, new = (column_norms(self.regress(chosen).errors) / total for chosen in (self.declared, columns))
        shares = np.sqrt(np.maximum(old**2 - new**2, 0) / np.maximum(1 - new**2, _LEAST_EXPLAINED))
        shares *= self.helped(self.declared, columns)
        large = (shares > _LARGE) | ((shares > _SMALL) & (2 * new < old))
        return min(float(shares.max()), 1.0), bool(large.any())


def _misfit(regression: Regression) -> float:
    return float(np.log(np.maximum(regression.deviation, regression.rounding) + TINY).sum())


def undeclared_couplings(fit: NominalPlant) -> list[Coupling]:
    """Return, for each stage whose residual other signals explain beyond chance, those signals."""
    found = []
    noisy = [stage for stage, own in zip(fit.plant.stages, fit.stages, strict=True) if own.noise is not None]
    for stage in progress(noisy, "Checking the structure"):
        search = _StepwiseRegression(stage, fit)
        if not (chosen := search.select()):
            continue
        columns = search.columns(chosen)
        wider = search.regress(columns)
        if wider.noisy.all():
            fit = refit(fit, always=False) if fit.smoothed is None else fit
            if not still_helps(stage, columns, wider, fit, search.level):
                continue
        found.append(Coupling(stage, tuple(chosen), *search.size(columns), columns, wider.coefficients))
    return found


def contradiction(fit: NominalPlant, couplings: Sequence[Coupling], gain: Array | None = None) -> Finding | None:
    """Return the warning about couplings that matter: large ones, or any that make `gain` fail."""
    fails = gain is not None and bool(couplings) and not radius_with(fit, couplings, gain) < 1
    shown = [coupling for coupling in couplings if coupling.large or fails]
    if not shown:
        return None
    signals = fit.plant.signals.names
    findings = [
        f"stage {coupling.stage.name!r} also depends on "
        + " and ".join(_named(source, signals) for source in coupling.sources[:3])
        + f", which explains {coupling.share:.1%} of its change from one sample to the next"
        for coupling in shown[:3]
    ]
    effect = " With those couplings in the fit, this gain is not stable." if fails else ""
    text = f"The data contradict the declared structure: {'; '.join(findings)}.{effect} {_advice(fit, shown)}"
    return Finding.of("wrong-structure", text, shown[0].stage.name, critical=True)


def _named(source: Source, signals: Sequence[str]) -> str:
    name, columns = source
    states = [signals[column] for column in columns]
    return repr(name) if states == [name] else f"stage {name!r} ({listing(states, 4)})"


def radius_with(fit: NominalPlant, couplings: Sequence[Coupling], gain: Array) -> float:
    """Return the pole radius that `gain` gives once the couplings are in the fit."""
    whole = fit.whole.copy()
    for coupling in couplings:
        whole[coupling.stage.rows, coupling.columns] = coupling.dynamics
    a, b = whole[:, : len(whole)], whole[:, fit.plant.signals.inputs]
    return float(spectral_radii((a + b @ gain)[None])[0])


def _advice(fit: NominalPlant, couplings: Sequence[Coupling]) -> str:
    """Return the order or grouping in which the couplings that the data show make a cascade."""
    plant = fit.plant
    place = {stage.name: index for index, stage in enumerate(plant.stages) if not stage.internal}
    graph = nx.DiGraph(plant.graph.subgraph(place))
    widened = {coupling.stage: coupling.columns for coupling in couplings}
    for stage, _ in fit.regressions:
        ineffective = _StepwiseRegression(stage, fit).ineffective(widened.get(stage, stage.columns.tolist()))
        graph.remove_edges_from((name, stage.name) for name in ineffective)
    for coupling in couplings:
        stages = (name for name, columns in coupling.sources if columns[0] in plant.signals.states)
        graph.add_edges_from((name, coupling.stage.name) for name in stages)
    parts = nx.condensation(graph)
    members = {part: sorted(names, key=place.__getitem__) for part, names in parts.nodes(data="members")}
    order = nx.lexicographical_topological_sort(parts, key=lambda part: place[members[part][0]])
    groups = [members[part] for part in order]
    if groups == [[name] for name in place]:
        return (
            "All of that lies upstream, as it does when a continuous plant is sampled: "
            "declare the plant with sampled=True, or add these connections."
        )
    layout = " -> ".join(" + ".join(group) for group in groups)
    if len(groups) == len(place):
        return f"The stages seem to be in the wrong order. The order that fits is {layout}."
    return f"That is feedback from downstream, so merge the stages joined by + into one: {layout}."
