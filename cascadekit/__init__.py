"""Stabilising controllers for cascades, designed and certified from recorded data."""

from __future__ import annotations

import importlib
from typing import Any

# Names load on first use, so that the command line answers without importing scipy or python-control.
_HOMES = {
    "CascadeError": "errors",
    "CascadeWarning": "errors",
    "DataSet": "data.dataset",
    "Subsystem": "model.subsystem",
    "InternalModel": "model.internal_model",
    "Interconnection": "model.interconnection",
    "Design": "synthesis.design",
    "Forwarding": "synthesis.forwarding",
    "StructuredLQR": "synthesis.structured_lqr",
    "Monolithic": "synthesis.monolithic",
    "Riccati": "synthesis.strategies",
    "LMI": "synthesis.strategies",
    "RobustLMI": "synthesis.strategies",
    "solve_sylvester": "synthesis.sylvester",
    "match_moments": "synthesis.moments",
    "samples_needed": "synthesis.experiment",
    "excitation": "synthesis.experiment",
    "diagnose": "analysis.diagnose",
    "verify": "analysis.verify",
    "certify": "analysis.certify",
    "NoiseBound": "analysis.noise_bound",
    "hinf_norm": "analysis.norms",
    "small_gain": "analysis.norms",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
