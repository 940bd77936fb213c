"""A second fit of a plant that was declared by its states, in which each stage may have more, and dead time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from cascadekit.errors import DataError
from cascadekit.identification.fit import Fit
from cascadekit.identification.nominal import NominalPlant
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.states.least_squares import fit_states
from cascadekit.identification.states.refitting import refit
from cascadekit.identification.states.residual_test import unexplained
from cascadekit.model import graphs
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.subsystem import Subsystem
from cascadekit.text import duration, listing

# The search takes a second or so for each state, so a plant with more unknown states gets none.
MOST_STATES = 40
# It is quick where the declared states have at most so many coefficients between them.
_QUICK_COEFFICIENTS = 40
_MOST_NAMED = 3
REMEDY = (
    "Use `tune` (the command `cascadekit tune`), or declare the sensors as `outputs`: both allow for states that "
    "were not logged, for dead time and for noisy sensors."
)


@dataclass(frozen=True, eq=False)
class RicherFit:
    """What a log shows beyond the states of `nominal`. `unexplained` names those whose errors show it."""

    declared: Fit
    nominal: NominalPlant
    unexplained: tuple[str, ...]

    @classmethod
    def of(cls, declared: Fit, nominal: NominalPlant) -> RicherFit | None:
        """Return the richer fit, or None where the log gives no reason to doubt the declared states."""
        states = tuple(unexplained(nominal))
        if states and nominal.smoothed is None:
            # Sensor noise biases least squares, which is no sign of a missing state.
            states = tuple(unexplained(refit(nominal, always=False)))
        return cls(declared, nominal, states) if states else None

    @property
    def quick(self) -> bool:
        """Whether `fit` takes no more than a few seconds, so that it is worth having for a message alone."""
        return is_quick(self.nominal)

    @cached_property
    def fit(self) -> SensorsFit | None:
        """The fit that takes the states as sensors; None where the plant is too large for one, or the log too poor."""
        if sum(stage.size for stage, _ in self.nominal.regressions) > MOST_STATES:
            return None
        # A large plant gets the cheaper search, which starts from the declared states and grows where it must.
        plant, earlier = (
            (_by_sensors(self.declared.plant), None) if self.quick else (self.declared.plant, self.declared)
        )
        fit = SensorsFit(plant, self.declared.data, _earlier=earlier)
        try:
            return fit if fit.model.estimates else None
        except DataError:
            return None

    def cured_by_merging(self) -> bool:
        """Return whether the declared states explain the log once each may depend on every other."""
        merged = fit_states(self.nominal.plant.merged(), self.nominal.log, self.nominal.offset)
        return RicherFit.of(self.declared, merged) is None

    def finding(self, named: bool = True) -> str:
        """Say that the declared states leave something out, and if `named` what `fit` makes of it."""
        if named and self.fit is not None and (missing := _missing(self.fit.model)):
            return f"The plant has more dynamics than were declared: {'; '.join(missing[:_MOST_NAMED])}."
        return (
            f"The fit does not explain the log of {listing(self.unexplained, 4)}: its one-step errors depend on past "
            "inputs. A lag or a dead time is missing, or noise, spikes or drift have biased the fit."
        )


def is_quick(nominal: NominalPlant) -> bool:
    """Return whether the declared states are few enough for a fit from sensors to take only a few seconds."""
    return sum(stage.size * len(stage.columns) for stage, _ in nominal.regressions) <= _QUICK_COEFFICIENTS


def _by_sensors(plant: Interconnection) -> Interconnection:
    """Return `plant` with the states of each unknown stage declared as its sensors."""
    parts = [
        graphs.with_dynamics(stage, stage.dynamics(plant.dt))
        if stage.subsystem.known
        else Subsystem(stage.name, outputs=stage.subsystem.states)
        for stage in plant.stages
    ]
    return plant.with_parts(parts, plant.sampled)


def _missing(model: SensorModel) -> list[str]:
    """Return, for each stage that has them, its further states and its dead time in words."""
    texts = []
    for stage in model.unknown:
        extra = sum(model.equations[column].orders.order for column in stage.own) - stage.size
        delay = min(model.estimates[column].delay for column in stage.own)
        found = [f"{'a state' if extra == 1 else 'states'} that the log lacks, such as a lag or a speed"] * (extra > 0)
        found += [f"a dead time of about {duration(delay, model.plant.dt)}"] * bool(delay)
        if found:
            texts.append(f"stage {stage.name!r} seems to have {', and '.join(found)}")
    return texts
