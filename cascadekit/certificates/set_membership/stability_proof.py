"""One attempt to prove that a gain stabilises every plant that is consistent with a log and its noise bound."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

from cascadekit.certificates.set_membership.bounded_log import BoundedLog
from cascadekit.certificates.set_membership.consistent_plants import ConsistentPlants
from cascadekit.certificates.set_membership.refutation import Contradiction, empty_row
from cascadekit.certificates.set_membership.scaled_gain import ScaledLoop
from cascadekit.certificates.set_membership.uncertainty_set import RESIDUAL_SHARE
from cascadekit.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class StabilityProof:
    """The steps from the data to a bound on the loop gain, each computed when it is first needed.

    `share` is how much of the residual is taken to use up noise. A value that is not finite counts as a failure
    to prove at every step, so use this under `np.errstate(all="ignore")`.
    """

    data: BoundedLog
    gain: Array
    share: float = RESIDUAL_SHARE

    @cached_property
    def _tightened(self) -> tuple[ConsistentPlants | None, ScaledLoop | None]:
        if self.data.plants is None:
            return None, None
        plants, scaled = replace(self.data.plants, share=self.share).tighten(self.gain)
        return plants, scaled if scaled and math.isfinite(scaled.grid_gain) else None

    @property
    def plants(self) -> ConsistentPlants | None:
        """The set of plants that suits this gain best, or None where the data lack rank."""
        return self._tightened[0]

    @property
    def scaled(self) -> ScaledLoop | None:
        """The loop around that set under its tuned scales, or None where it has no finite gain."""
        return self._tightened[1]

    @cached_property
    def loop_gain(self) -> float:
        """The scaled loop gain. A value below 1 is a proved bound; a larger one may be that on the grid."""
        if self.scaled is None:
            return math.inf
        on_grid = self.scaled.grid_gain
        return on_grid if on_grid >= 1 else max(self.scaled.proved_gain, on_grid)

    @cached_property
    def contradiction(self) -> Contradiction | None:
        """The strongest evidence that the data break the noise bound, if there is any."""
        fits = self.plants.fits.items() if self.plants else ()
        found = [*self.data.contradictions, *(empty_row(stage, fit.noise, fit.ellipsoids) for stage, fit in fits)]
        return max(filter(None, found), key=lambda evidence: evidence.factor, default=None)

    @property
    def holds(self) -> bool:
        """Whether stability is proved, under a bound that the data do not contradict."""
        return self.loop_gain < 1 and not self.contradiction

    @property
    def verdict(self) -> tuple[str | None, str]:
        """The stage that limits the proof, and what was proved or what stopped it."""
        if self.contradiction:
            return self.contradiction.stage, str(self.contradiction)
        if shortfall := self.data.shortfall:
            return shortfall
        if self.plants is None or self.plants.loop(self.gain) is None:
            return None, "The gain does not stabilise the best fit to these data. Design it again, or reduce the noise."
        if self.scaled is None or math.isinf(self.loop_gain):
            return None, "The loop is too sensitive for a proof in double precision. Ask for a gentler design."
        shares = self.scaled.loop.peak(self.scaled.peaks, self.scaled.scales).given
        stage = max(self.data.unknown or self.data.plant.stages, key=lambda stage: shares[stage.rows].sum()).name
        if self.holds:
            return stage, (
                "The gain stabilises every linear plant of the declared structure that could have produced these "
                "data with noise within the declared bound."
            )
        return stage, (
            f"The data leave too much uncertainty for this gain: the scaled loop gain is {self.loop_gain:.3g}, "
            "and the proof needs it below 1. Excite the plant more, or reduce the noise."
        )
