"""The moments of a plant of which only sensors were logged."""

from __future__ import annotations

import warnings

import numpy as np
from scipy import linalg

from cascadekit.data.dataset import DataSet
from cascadekit.errors import DataWarning
from cascadekit.identification.identify import fit_of
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.plants import EquationPlants
from cascadekit.identification.sensors.realisation import Realisation
from cascadekit.identification.states.fit import StateFit
from cascadekit.identification.states.richer import MOST_STATES
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.subsystem import Subsystem
from cascadekit.numerics.arrays import TINY, Array
from cascadekit.numerics.signal_generator import signal_generator
from cascadekit.sylvester.equation import SpectraMeet
from cascadekit.sylvester.reduction import Moments

_DRAWS = 40
# A pole is at a frequency if it is nearer than so many times its own scatter, or than rounding error.
_SCATTERS, _ROUNDING = 3, 1e-9
# One that is farther than this is only poorly known, which the error of the response shows.
_FARTHEST = 0.05
# The relative error of a response that deserves a warning.
_LARGE_ERROR = 0.1


def declared_model(plant: Interconnection, data: DataSet) -> SensorModel:
    """Return the fit of a plant that declares its sensors."""
    return fit_of(plant, data).model


def needed_model(data: DataSet) -> SensorModel | None:
    """Return a fit that takes the logged signals as sensors, if the log shows that they are not the whole state."""
    if sum(data.sizes.values()) > MOST_STATES:
        return None
    stages = [Subsystem(name, data.state_names.get(name, size)) for name, size in data.sizes.items()]
    plant = Interconnection.series(stages, data.input_names or data.n_inputs, dt=data.dt)
    # Nothing says how the stages are connected, so each signal may depend on every other.
    richer = StateFit(plant, data, "least-squares", merged=True).richer
    return richer.fit.model if richer and richer.fit else None


def moments(model: SensorModel, sensors: list[int], angles: Array) -> Moments:
    """Return the moments of some of the model's sensors, from AΘ − ΘS = −BL. Warn where noise may have moved them."""
    realisation = Realisation(model, model.equations)
    size, scale = realisation.size, np.where(realisation.sizes > 0, realisation.sizes, 1.0)
    best, others = EquationPlants.best(model), EquationPlants.drawn(model, _DRAWS)
    (whole,) = realisation.matrices(best.coefficients)
    _check_poles(whole[:, :size], others.stacks()[0].A, angles)
    a, b = np.hsplit(whole * scale / scale[:size, None], [size])
    rows = [realisation.place[model.sensors[sensor]] for sensor in sensors]
    s, generator_output = signal_generator(angles, b.shape[1])
    theta = linalg.solve_sylvester(a, -s, -b @ generator_output)
    fitted, near = (
        plants.response(angles).gain[:, :, sensors] * scale[size:] / scale[rows, None] for plants in (best, others)
    )
    error = float(np.median(np.linalg.norm((near - fitted).reshape(len(near), -1), axis=1)))
    if (share := error / max(float(np.linalg.norm(fitted)), TINY)) > _LARGE_ERROR:
        remedy = "Record more samples, with a stronger input at these frequencies."
        warnings.warn(f"The response has an estimated error of {share:.0%} from noise. {remedy}", DataWarning, 4)
    return Moments(theta[rows], a, b, np.eye(size)[rows], scale[size:], scale[rows, None])


def _check_poles(a: Array, others: Array, angles: Array) -> None:
    """Raise where the data cannot tell a pole of `a` from one at a frequency that is to be matched."""
    poles, scattered = np.linalg.eigvals(a), np.linalg.eigvals(others)
    for point in np.exp(1j * angles):
        pole = poles[np.abs(poles - point).argmin()]
        scatter = np.sqrt(np.mean(np.abs(scattered - pole).min(axis=1) ** 2))
        if abs(pole - point) < min(_SCATTERS * scatter + _ROUNDING, _FARTHEST):
            meeting = SpectraMeet()
            meeting.point = point
            raise meeting
