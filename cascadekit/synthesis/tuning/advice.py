"""What is said of any law that is held to bounds: which it misses, and what experiment would earn a better one."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cascadekit.design.loop_response import PEAK_QUANTILE, ControllerResponse, LoopResponse
from cascadekit.findings import Finding, first
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.numerics.arrays import Array
from cascadekit.synthesis import feedforward
from cascadekit.synthesis.assessment import responses
from cascadekit.synthesis.pipeline import Candidate
from cascadekit.synthesis.tuning.bounds import Bounds
from cascadekit.text import duration

# On fresh plants a peak counts as missed beyond this factor, which is about the scatter from one draw to the next.
MISSED = 1.1
# The uncertainty is to blame for a missed peak where the fitted plant's own is lower by more than that scatter.
_MOSTLY_UNCERTAINTY = 0.85
# A better log is worth a note where it could make the errors smaller by this factor, which a search can resolve.
_WORTH_A_NOTE = 1.06
# Beyond this factor the figure is an extrapolation, and is not given.
_FAR_FASTER = 10
# So many plants give a standard deviation to about a tenth, which is enough to rank the stages.
_PLANTS_TO_BLAME = 40
# The next experiment should be so many times longer, which halves the uncertainty, and hold at least so many steps.
_LONGER, _STEPS = 4, 20
_PLANT_LIMIT = (
    "A longer log would not help: an unstable plant with lag, dead time or noisy sensors sets a floor under the peak. "
    "Allow more noise, sample faster, or add a sensor."
)


@dataclass(frozen=True, eq=False)
class BoundedCandidate(Candidate):
    """A law that is meant to keep `bounds`. `response` is its loop on the plants for which it was chosen."""

    fit: SensorsFit
    bounds: Bounds
    response: LoopResponse

    @property
    def input_unit(self) -> Array:
        """The inputs' spans, for which the bound on the peak holds."""
        return self.bounds.span

    def speed_up_if_exact(self) -> float:
        """Return by what factor the errors could be smaller if the fitted plant were known to be the true one."""
        return 1.0

    def findings(self) -> list[Finding]:
        """Return the refusal where the log supports no such law at all, or else each bound that is missed."""
        bounds, response, tried = self.bounds, self.response, self.robustness
        peak = math.inf if tried.peak is None else tried.peak
        form = " Or leave `order` and `delay` to the data." * self.fit.form_given
        # The bound is on the peak that 90% of the plants keep, and there is none if more than the rest are unstable.
        if math.isinf(peak) or tried.unstable > (1 - PEAK_QUANTILE) * tried.trials:
            return [self.instability("unbounded-peak", True, form)]
        if tried.fragile and first(self.fit.findings, "poor-prediction"):
            return [self.instability("fragile", True, form)]
        found = super().findings() or self._on_peak(peak)
        if response.noise > bounds.noise:
            text = (
                f"Sensor noise moves an input by {response.noise:.1%} of its range, more than the {bounds.noise:.1%} "
                "asked for, as no quieter controller kept the sensitivity peak. Reduce that noise, or allow a higher "
                "peak."
            )
            found.append(Finding.of("noisy-input", text))
        return found + feedforward.findings(self.fit, self.law, bounds)

    def _on_peak(self, peak: float) -> list[Finding]:
        """Return the warning that the peak is missed, or the note that keeping it on all the plants costs speed."""
        bound = self.bounds.peak
        if peak > MISSED * bound or self.response.peak > bound:
            text = f"No controller was found with a sensitivity peak within {bound:g}. This one keeps {peak:.3g}."
            uncertain = self.response.peaks[0] < _MOSTLY_UNCERTAINTY * peak
            return [Finding.of("high-peak", f"{text} {self.remedy() if uncertain else _PLANT_LIMIT}")]
        if not (factor := self.speed_up_if_exact()) > _WORTH_A_NOTE:
            return []
        faster = f"about {factor:.2g} times as fast" if factor < _FAR_FASTER else "far faster"
        text = f"The log holds this controller back: with an exact model it could be {faster}. {self.remedy()}"
        return [Finding.of("held-back", text)]

    def remedy(self) -> str:
        """Advise an experiment, from the stage and the frequency at which uncertainty does most to the sensitivity."""
        fit, span = self.fit, self.bounds.span
        unknown = [stage.name for stage in fit.plant.stages if not stage.subsystem.known]
        if not unknown or fit.log is None:
            return _PLANT_LIMIT
        plants = [responses(fit, fit.plants(_PLANTS_TO_BLAME, only=name)).scaled(span) for name in unknown]
        angles, samples, dt = plants[0].angles, fit.log.samples + 1, fit.plant.dt
        controller = ControllerResponse.of(self.law, angles, span)
        loops = [varied.close(controller) for varied in plants]
        wrong_sign = [loop.wrong_sign.sum() for loop in loops]
        if any(wrong_sign) and 2 * self.response.wrong_sign.sum() > self.response.unstable:
            return (
                f"The log does not show even the sign of the steady response of stage "
                f"{unknown[int(np.argmax(wrong_sign))]!r}. Step each input on its own, and hold it "
                f"until the sensors settle, in a log of at least {duration(_LONGER * samples, dt)}."
            )
        scatter = [np.log(loop.sensitivity[1:]).std(axis=0) * np.minimum(loop.sensitivity[0], 1) for loop in loops]
        worst, place = divmod(int(np.nanargmax(scatter)), len(angles))
        hold = max(round(min(2 * np.pi / angles[place], samples) / 2), 1)
        return (
            f"The fit is least certain for stage {unknown[worst]!r}, at periods near "
            f"{duration(2 * hold, dt)}. Record larger steps in each input, held for about {duration(hold, dt)} each, "
            f"over at least {duration(max(_LONGER * samples, _STEPS * hold), dt)}."
        )
