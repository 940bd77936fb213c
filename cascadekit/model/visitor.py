"""The base of algorithms that walk an interconnection."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from cascadekit.model.interconnection import Interconnection
from cascadekit.model.stage import Stage
from cascadekit.progress import progress


class Visitor(ABC):
    """Walks the stages from upstream to downstream, handing a value from each visit to the next.

    The visitor itself keeps no state, so one object serves any number of plants.
    """

    @abstractmethod
    def visit_stage(self, stage: Stage, carried: Any) -> Any:
        """Handle one stage, and return what the next visit receives as `carried`."""

    def visit_plant(self, plant: Interconnection, argument: Any = None) -> Any:
        """Answer `plant.accept(visitor, argument)`: by default, a walk that starts from `argument`."""
        return self.walk(plant, argument)

    def walk(self, plant: Interconnection, carried: Any) -> Any:
        """Visit every stage after all the stages that drive it, and return what the last visit gave."""
        for stage in progress(plant.stages, type(self).__name__):
            carried = self.visit_stage(stage, carried)
        return carried
