"""What is said of any law that is held to bounds: which it misses, and what experiment would earn a better one."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from cascadekit.design.loop import Loop
from cascadekit.design.loop_response import PEAK_QUANTILE, ControllerResponse, LoopResponse, PlantResponses
from cascadekit.findings import Finding, first
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.numerics.arrays import Array
from cascadekit.synthesis import feedforward
from cascadekit.synthesis.assessment import responses
from cascadekit.synthesis.pipeline import Candidate
from cascadekit.synthesis.tuning.bounds import Bounds
from cascadekit.text import duration, listing, significant

# On fresh plants a peak counts as missed beyond this factor, which is about the scatter from one draw to the next.
MISSED = 1.1
# The uncertainty is to blame for a missed peak where the fitted plant's own is lower by more than that scatter.
_MOSTLY_UNCERTAINTY = 0.85
# A second search is not worth its time where the fitted plant's own peak is above this share of the others'.
_NO_UNCERTAINTY = 0.97
# A better log is worth a note where it could make the errors smaller by this factor, which a search can resolve.
_WORTH_A_NOTE = 1.06
# Beyond this factor the figure is an extrapolation, and is not given.
_FAR_FASTER = 10
# So many plants give a standard deviation to about a tenth, which is enough to rank the stages.
_PLANTS_TO_BLAME = 40
# The next experiment should be so many times longer, which halves the uncertainty, and hold at least so many steps.
_LONGER, _STEPS = 4, 20
# An overshoot beyond this share of the step is that of a damping ratio under 0.2, which few plants can be run with.
_WILD_OVERSHOOT = 0.5
# A steady gain is hardly any where a wave moves the sensors so many times as far.
_HARDLY_ANY = 5.0
# No search is run where this share of the plants have the wrong sign: twice what the bound on the peak leaves out.
_WRONG_SIGN = 2 * (1 - PEAK_QUANTILE)
# A steady gain is mostly bias where the inputs could not hold a sensor this many of its standard deviations away.
_LEAST_HOLD = 0.1
# The bound on noise is what limits a loop that comes this near to it.
_NEARLY = 0.95
# A test often moves an input by a tenth of its range.
_WIDER = 10

_ONE_RANGE = (
    "To do better, tune on the part of the log in which the plant will run, or one controller for each part; "
    "or straighten the actuator's curve."
)


def check_steady_sign(fit: SensorsFit, plants: PlantResponses, tracked: list[int]) -> None:
    """Refuse where the plants disagree on the sign of their steady response, as no integral action suits both signs."""
    steady = plants.gain[:, 0, tracked]
    if steady.shape[1] != steady.shape[2]:
        return
    signs = (np.linalg.det(steady) * plants.phase[:, 0]).real > 0
    if (fewer := min(signs[1:].sum(), (~signs[1:]).sum())) > _WRONG_SIGN * (len(signs) - 1):
        names = listing(fit.plant.sensors[place] for place in tracked)
        text = (
            f"The log does not show even the sign of the steady response of {names}: it is the opposite on {fewer} of "
            f"{len(signs) - 1} plants that fit, and no controller holds a set-point on both kinds. "
        )
        raise Finding.of("unbounded-peak", text + (_ONE_RANGE if fit.variants else _held_steps(fit))).error()


def on_holding(names: list[str], holdable: Array, units: Array) -> list[Finding]:
    """Return the warning for a tracked sensor whose largest lasting move, `holdable` times its unit, is hardly any."""
    if not holdable[at := int(holdable.argmin())] < _LEAST_HOLD:
        return []
    text = (
        f"The inputs can hold {names[at]!r} only within {holdable[at] * units[at]:.2g} of its operating point. "
        "The plant may have no steady gain at all, and the loop would then drift to a limit. Check it with a "
        "step that lasts until the sensors settle, or track another sensor."
    )
    return [Finding.of("no-steady-gain", text)]


def peak_is_certain(response: LoopResponse) -> bool:
    """Return whether the fit's uncertainty takes up next to none of the peak."""
    return bool(response.peaks[0] >= _NO_UNCERTAINTY * response.peak)


def _held_steps(fit: SensorsFit) -> str:
    length = duration(_LONGER * (fit.log.samples + 1 if fit.log else 0), fit.plant.dt)
    return f"Step each input on its own, and hold it until the sensors settle, in a log of at least {length}."


@dataclass(frozen=True, eq=False)
class BoundedCandidate(Candidate):
    """A law that is meant to keep `bounds`. `response` is its loop on the plants for which it was chosen."""

    fit: SensorsFit
    bounds: Bounds
    response: LoopResponse

    def nominal_loop(self) -> Loop:
        """Return the loop around the plant for which the law was made."""
        return Loop(self.law, self.fit.best)

    def speed_up_if_alone(self, label: str) -> float | None:
        """Return by what factor a law for this one of the fit's variants would cut its error after a load, if known."""
        return None

    @abstractmethod
    def speed_up_if_exact(self) -> float:
        """Return by what factor the errors could be smaller if the fitted plant were known to be the true one."""

    @abstractmethod
    def speed_up_if_allowed(self, bounds: Bounds) -> float:
        """Return by what factor the errors could be smaller within these easier `bounds`."""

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
        found = (super().findings() or self._on_peak(peak)) + self._on_setpoint()
        if response.noise > bounds.noise:
            text = (
                f"Sensor noise moves an input by {response.noise:.1%} of its range, more than the {bounds.noise:.1%} "
                "asked for, as no quieter controller kept the sensitivity peak. Reduce that noise, or allow a higher "
                "peak."
            )
            found.append(Finding.of("noisy-input", text))
        return found + self._on_range() + feedforward.findings(self.fit, self.law, bounds)

    def _on_range(self) -> list[Finding]:
        """Say so where the bound on noise holds the loop back, and rests on a range that was taken from the log."""
        bounds = self.bounds
        if self.response.noise < _NEARLY * bounds.noise or (
            bounds.limits is not None and np.isfinite(bounds.limits).all()
        ):
            return []
        factor = self.speed_up_if_allowed(replace(bounds, noise=_WIDER * bounds.noise))
        ranges = ", ".join(f"{span:.3g} for {name!r}" for name, span in zip(self.law.inputs, bounds.span, strict=True))
        text = (
            f"Sensor noise may move an input by {bounds.noise:.1%} of its range, which is taken as {ranges}. If the "
            f"real range is {_WIDER} times that, the errors could be {factor:.2g} times smaller: give `limits`."
        )
        return [Finding.of("held-back", text)] if factor > _WORTH_A_NOTE else []

    def beyond_log(self, inner_limits: Mapping[str, tuple[float, float]]) -> list[Finding]:
        """Return the warning for each input or inner sensor whose limits have no value in common with its log."""
        fit, limits = self.fit, dict(inner_limits)
        limits |= {} if self.bounds.limits is None else dict(zip(fit.plant.inputs, self.bounds.limits, strict=True))
        texts = (
            f"The limits of {name!r} exclude its whole log, which runs from {low:.3g} to {high:.3g}. Give them in the "
            "log's own units, or log the plant where it will run."
            for (name, (lower, upper)), (low, high) in zip(limits.items(), fit.ranges(limits), strict=True)
            if lower > high or upper < low
        )
        return [Finding.of("limited-reach", text, critical=True) for text in texts]

    def _on_peak(self, peak: float) -> list[Finding]:
        """Return the warning that the peak is missed, or the note that keeping it on all the plants costs speed."""
        bound = self.bounds.peak
        if significant(peak, 3) > (bound if self.response.peak > bound else MISSED * bound):
            text = f"No controller was found with a sensitivity peak within {bound:g}. This one keeps {peak:.3g}."
            uncertain = self.fit.variants or self.response.peaks[0] < _MOSTLY_UNCERTAINTY * peak
            return [Finding.of("high-peak", f"{text} {self.remedy() if uncertain else self._plant_limit()}")]
        if len(self.fit.variants) > 1:
            return [self._on_compromise()]
        if not (factor := self.speed_up_if_exact()) > _WORTH_A_NOTE:
            return []
        faster = f"about {factor:.2g} times as fast" if factor < _FAR_FASTER else "far faster"
        text = f"The log holds this controller back: with an exact model it could be {faster}. {self.remedy()}"
        return [Finding.of("held-back", text)]

    def _plant_limit(self) -> str:
        """Say why the peak is missed where the log is not to blame."""
        growing = np.abs(self.nominal_loop().plant_poles[0]) - 1 > 1 / (self.fit.samples or 1e6)
        cause = (
            "an unstable plant with lag, dead time or noisy sensors sets a floor under the peak"
            if growing
            else "the fitted plant does not run away, but its lag, dead time or resonance lifts the peak of every "
            "controller that was tried"
        )
        return f"A longer log would not help: {cause}. Allow a higher peak or more noise, or add a sensor."

    def _ranked(self) -> list[str]:
        """Return the labels of the fit's variants, from that with the lowest peak to that with the highest."""
        peaks = self.response.shown_peaks
        return sorted(peaks, key=peaks.__getitem__) or list(self.fit.variants)

    def _on_compromise(self) -> Finding:
        ranked = self._ranked()
        text = (
            f"One controller serves the {len(ranked)} plants that the log shows. Its margins are narrowest at "
            f"{ranked[-1]}, and it is more cautious than it need be at {ranked[0]}"
        )
        if (factor := self.speed_up_if_alone(ranked[0]) or 1.0) > _WORTH_A_NOTE:
            text += f", where a load leaves {factor:.2g} times the error that a controller for that plant alone would"
        return Finding.of("compromise", f"{text}. {_ONE_RANGE}")

    def _on_setpoint(self) -> list[Finding]:
        """Return the warning that a set-point step overshoots wildly, with its cause."""
        loop, worst, steps = self.nominal_loop(), self.robustness.worst, self.law.setpoints
        overshoot = (worst.overshoot if worst else loop.settling[1]) or 0.0
        if not _WILD_OVERSHOOT < overshoot < math.inf:
            return []
        plants, tracked = responses(self.fit, self.fit.best).scaled(self.bounds.span), np.take(self.law.tracked, steps)
        gains = np.linalg.norm(plants.gain[0][:, tracked], axis=2)
        place, at = np.unravel_index(int((gains / gains[0]).argmax()), gains.shape)
        if (ratio := gains[place, at] / gains[0, at]) > _HARDLY_ANY:
            cause = (
                f"{self.law.sensors[tracked[at]]!r} has hardly any steady gain beside its resonance: a wave with a "
                f"period of {duration(2 * np.pi / plants.angles[place], self.law.dt, digits=2)} moves it {ratio:.3g} "
                "times as far as a constant input does. Ramp set-points slowly, or track another sensor."
            )
        elif worst:
            cause = f"The plants that the log shows differ too much for one set-point response. {_ONE_RANGE}"
        else:
            cause = "The loop rings, or must overshoot to hold this plant. Ramp set-points, or ask for a lower peak."
        return [Finding.of("poor-setpoint", f"A set-point step overshoots by {overshoot:.0%}. {cause}")]

    def remedy(self) -> str:
        """Advise an experiment, from the stage and the frequency at which uncertainty does most to the sensitivity."""
        fit, span = self.fit, self.bounds.span
        unknown = [stage.name for stage in fit.plant.unknown_stages]
        if not unknown or fit.log is None:
            return self._plant_limit()
        if fit.variants:
            return f"The plant changes, and is hardest to hold at {self._ranked()[-1]}. {_ONE_RANGE}"
        plants = [responses(fit, fit.plants(_PLANTS_TO_BLAME, only=name)).scaled(span) for name in unknown]
        angles, samples, dt = plants[0].angles, fit.log.samples + 1, fit.plant.dt
        controller = ControllerResponse.of(self.law, angles, span)
        loops = [varied.close(controller) for varied in plants]
        wrong_sign = [loop.wrong_sign.sum() for loop in loops]
        if any(wrong_sign) and 2 * self.response.wrong_sign.sum() > self.response.unstable:
            return (
                f"The log does not show even the sign of the steady response of stage "
                f"{unknown[int(np.argmax(wrong_sign))]!r}. {_held_steps(fit)}"
            )
        scatter = [loop.scatter * np.minimum(loop.sensitivity[0], 1) for loop in loops]
        worst, place = divmod(int(np.nanargmax(scatter)), len(angles))
        hold = max(round(min(2 * np.pi / angles[place], samples) / 2), 1)
        return (
            f"The fit is least certain for stage {unknown[worst]!r}, at periods near "
            f"{duration(2 * hold, dt)}. Record larger steps in each input, held for about {duration(hold, dt)} each, "
            f"over at least {duration(max(_LONGER * samples, _STEPS * hold), dt)}."
        )
