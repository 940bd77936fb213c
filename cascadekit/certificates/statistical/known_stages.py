"""Check the stages that are declared as known against their own log."""

from __future__ import annotations

import numpy as np

from cascadekit.certificates.statistical.assumptions import Assumption
from cascadekit.certificates.statistical.rows import Row
from cascadekit.certificates.statistical.sensor_rows import row_of
from cascadekit.identification.sensors.model import SensorModel, best
from cascadekit.identification.sensors.plants import responses
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.names import listing
from cascadekit.model.stage import Stage

# A known stage is wrong if it misses its fitted equation by so many standard errors, at one of so many frequencies.
_STANDARD_ERRORS, _FREQUENCIES = 4.0, 30


def known_stages(plant: Interconnection) -> list[Stage]:
    """Return the physical stages whose matrices were given."""
    return [stage for stage in plant.stages if stage.subsystem.known and not stage.internal]


def outputs(plant: Interconnection, stage: Stage) -> list[int]:
    """Return the sensors of `stage`, and those of its states that others hear."""
    heard = {j for other in plant.stages if other is not stage for j in other.columns.tolist()}
    return [j for j in stage.own if j in heard or j in stage.sensor_columns]


def checked(plant: Interconnection, model: SensorModel | None) -> tuple[dict[int, Row], list[Assumption]]:
    """Return rows to stand in for each known stage that its log contradicts, and the verdict on them all."""
    stages, statement = known_stages(plant), "the known stages are exactly as declared"
    logged = [stage for stage in stages if model and stage.sensor_columns[0] in model.estimates]
    rows, wrong = dict[int, Row](), []
    for stage in logged:
        assert model is not None
        own = {j: row_of(model, model.estimates[j], model.inputs) for j in stage.sensor_columns}
        if not any(_contradicts(row, model) for row in own.values()):
            continue
        if not own.keys() >= set(outputs(plant, stage)):
            detail = f"the log of {stage.name!r} contradicts its matrices; correct them, or declare it as unknown"
            return {}, [Assumption(statement, "failed", detail)]
        rows |= own
        wrong.append(stage.name)
    if wrong:
        return rows, [Assumption(statement, "allowed for", f"not {listing(wrong, 3)}; a fit to the log stands in")]
    return {}, [Assumption(statement, "passed" if logged == stages else "not tested")] if stages else []


def _contradicts(row: Row, model: SensorModel) -> bool:
    """Return whether the plant's response to some input, with its known stages, fails this row."""
    angles = np.geomspace(1 / model.samples.count(), np.pi / row.equation.stride, _FREQUENCIES, endpoint=False)
    gain = responses(model, model.equations, best(model.equations), angles).gain[0]
    signals = np.hstack([gain, np.tile(np.eye(len(model.inputs)), (len(angles), 1, 1))])
    missed = row.response(angles) @ signals[:, [(model.sensors + model.inputs).index(j) for j in row.signals]]
    return bool((np.abs(missed[:, 0]) > _STANDARD_ERRORS * np.linalg.norm(missed[:, 1:], axis=1)).any())
