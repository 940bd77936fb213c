"""From a plant and its log to a fit."""

from __future__ import annotations

from typing import Literal, TypeAlias

from cascadekit.data.dataset import DataSet, check_data
from cascadekit.findings import announce
from cascadekit.identification.fit import Fit
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.identification.states.fit import StateFit
from cascadekit.model.interconnection import Interconnection, check_plant
from cascadekit.numerics.threads import single_threaded

# What every function that takes a log accepts.
Data: TypeAlias = DataSet | Fit
Estimator = Literal["auto", "least-squares", "trajectory", "prediction-error"]


@single_threaded()
def identify(plant: Interconnection, data: Data | None) -> Fit:
    """Fit `plant` to a log once. The result is accepted wherever `data` is, and is then not fitted again.

    Args:
        plant: the declared structure.
        data: a log of it; None where every stage is known.

    Returns:
        The fit. Print it for each path's gain, time constants and dead time. `system` is the fitted plant in
        python-control, and `findings` says what speaks against it; those that put it in doubt are also warned of.

    Raises:
        CascadeError: the log is too poor to fit. The message says why.

    >>> import cascadekit as ck
    >>> rig = ck.Interconnection.from_matrices([[0.8]], [[0.4]], {"tank": 1})
    >>> plant = ck.Interconnection.series([ck.Subsystem("tank", outputs=["level"])], inputs=["pump"])
    >>> fit = identify(plant, rig.simulate(300, measurement_noise=0.01, seed=0))
    >>> round(float(fit.system.dcgain()), 1)
    2.0
    """
    fit = fit_of(plant, data)
    announce(fit.findings, stacklevel=3)
    return fit


def logged(data: Data) -> DataSet:
    """Return the log that `data` is, or that it was fitted to."""
    return check_data(data.data if isinstance(data, Fit) else data)


def log_of(data: Data | None) -> DataSet | None:
    """Return the same, or None for a known plant that was given no log."""
    return data.data if isinstance(data, Fit) else None if data is None else check_data(data)


def fit_of(plant: Interconnection, data: Data | None, estimator: Estimator = "auto", merged: bool = False) -> Fit:
    """Return the fit of `plant` to `data`, which shares the work of `data` if that is a fit of the same plant.

    A plant with sensors is fitted by its prediction errors, whatever the `estimator`. If `merged`, it is one stage.
    """
    log = log_of(data)
    plant = check_plant(plant).with_dt(None if log is None else log.dt)
    earlier = data if isinstance(data, Fit) and _description(data.plant) == _description(plant) else None
    if estimator == "prediction-error" or not plant.whole_state:
        fit: Fit = SensorsFit(plant, log, merged, _earlier=earlier)
    else:
        fit = StateFit(plant, log, estimator, merged, _earlier=earlier)
    return earlier if earlier and _request(earlier) == _request(fit) else fit


def reused(plant: Interconnection, data: Data, estimator: Estimator = "auto") -> Fit:
    """Return `data` itself if it is any fit of this physical plant, and else fit the log with the `estimator`."""
    fit = fit_of(plant, data if isinstance(data, Fit) else logged(data), estimator)
    return data if isinstance(data, Fit) and _description(data.plant) == _description(fit.plant) else fit


def _request(fit: Fit) -> tuple[object, ...]:
    """Return all that two fits of one physical plant to one log can differ in."""
    models = [(model.name, model.outputs, model.frequencies) for model in fit.plant.internal_models]
    return fit.plant.name, getattr(fit, "estimator", None), getattr(fit, "merged", None), models


def _description(plant: Interconnection) -> list[object]:
    """Return all that a fit depends on in the physical plant."""
    described: list[object] = [plant.inputs, plant.disturbances, plant.sampled, plant.dt]
    for stage in plant.physical.stages:
        part = stage.subsystem
        given = stage.dynamics(plant.dt).tolist() if part.known else (part.order, part.delay)
        described.append((stage.name, part.states, part.outputs, stage.hears, given))
    return described
