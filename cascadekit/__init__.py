"""Stabilising controllers for cascades, designed and certified from recorded data."""

# ruff: noqa: F401

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cascadekit.analysis.noise_study import noise_study
    from cascadekit.analysis.norms import hinf_norm, small_gain
    from cascadekit.analysis.verify import verify
    from cascadekit.certificates.certify import certify
    from cascadekit.certificates.set_membership.noise_bound import NoiseBound
    from cascadekit.certificates.signal_gain import signal_gain
    from cascadekit.data.dataset import DataSet
    from cascadekit.design.blocks import PID
    from cascadekit.design.design import Design
    from cascadekit.errors import CascadeError, CascadeWarning
    from cascadekit.identification.diagnose import diagnose
    from cascadekit.identification.experiment import excitation, samples_needed
    from cascadekit.identification.identify import identify
    from cascadekit.model.interconnection import Interconnection
    from cascadekit.model.internal_model import InternalModel
    from cascadekit.model.subsystem import Subsystem
    from cascadekit.sylvester.moments import match_moments
    from cascadekit.sylvester.solver import solve_sylvester
    from cascadekit.synthesis.assessor import assess
    from cascadekit.synthesis.forwarding import Forwarding, Monolithic
    from cascadekit.synthesis.robust_lqr import RobustLQR
    from cascadekit.synthesis.strategies import LMI, Riccati, RobustLMI
    from cascadekit.synthesis.structured_lqr import StructuredLQR
    from cascadekit.synthesis.tuning.tune import tune

# Each name loads on first use, so that the command line answers without importing scipy or python-control.
_EXPORTS = {
    "certificates.certify": ("certify",),
    "certificates.signal_gain": ("signal_gain",),
    "identification.identify": ("identify",),
    "identification.diagnose": ("diagnose",),
    "certificates.set_membership.noise_bound": ("NoiseBound",),
    "analysis.noise_study": ("noise_study",),
    "analysis.norms": ("hinf_norm", "small_gain"),
    "analysis.verify": ("verify",),
    "data.dataset": ("DataSet",),
    "errors": ("CascadeError", "CascadeWarning"),
    "model.interconnection": ("Interconnection",),
    "model.internal_model": ("InternalModel",),
    "model.subsystem": ("Subsystem",),
    "design.blocks": ("PID",),
    "design.design": ("Design",),
    "identification.experiment": ("excitation", "samples_needed"),
    "synthesis.assessor": ("assess",),
    "synthesis.forwarding": ("Forwarding", "Monolithic"),
    "sylvester.moments": ("match_moments",),
    "synthesis.robust_lqr": ("RobustLQR",),
    "synthesis.strategies": ("LMI", "Riccati", "RobustLMI"),
    "synthesis.structured_lqr": ("StructuredLQR",),
    "synthesis.tuning.tune": ("tune",),
    "sylvester.solver": ("solve_sylvester",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("errors", "export", "extend", "plotting", "report"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
