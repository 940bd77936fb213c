"""Stability from the data alone: a proof under a noise bound, or a test at a confidence."""

from __future__ import annotations

from typing import overload

from cascadekit.certificates.certificate import Certificate, ConfidenceCertificate
from cascadekit.certificates.confidence import confidence_certificate
from cascadekit.certificates.proof import prove
from cascadekit.certificates.set_membership.noise_bound import NoiseBound
from cascadekit.design.design import Design, check_design
from cascadekit.errors import ArgumentError
from cascadekit.identification.identify import Data, logged
from cascadekit.numerics.threads import single_threaded

_USUAL_CONFIDENCE = 0.99


@overload
def certify(design: Design, data: Data, noise: NoiseBound) -> Certificate: ...
@overload
def certify(design: Design, data: Data, *, confidence: float | None = None) -> ConfidenceCertificate: ...
@single_threaded()
def certify(
    design: Design, data: Data, noise: NoiseBound | None = None, *, confidence: float | None = None
) -> Certificate | ConfidenceCertificate:
    """Check by small gain that `design` stabilises the plants that could have produced `data`.

    Args:
        design: only its declared structure and its control law are used.
        data: a log, or a fit to one. It need not be the one that the design came from.
        noise: a hard bound on the noise in that log, for a proof. Every state must be logged.
        confidence: for a statistical test instead, with the noise estimated. Without either argument it is 0.99.

    Returns:
        A certificate. Under a bound, it `holds` if the gain stabilises every linear plant of that structure that
        explains the data with noise within the bound. At a confidence, it `holds` if the loop is stable on a region
        of plants that contains the true one that often, on the `assumptions` that it lists and tests.

    >>> import cascadekit as ck
    >>> rig = ck.Interconnection.series([ck.Subsystem.from_matrices("tank", [[1.02]], [[0.3]])])
    >>> data = rig.simulate(40, measurement_noise=1e-3, seed=0)
    >>> design = ck.Forwarding().synthesise(ck.Interconnection.series([ck.Subsystem("tank", 1)]), data)
    >>> certify(design, data, ck.NoiseBound(measurement=1e-3)).holds, certify(design, data, confidence=0.99).holds
    (True, True)
    """
    if noise is None:
        return confidence_certificate(design, data, _USUAL_CONFIDENCE if confidence is None else confidence)
    if confidence is not None:
        raise ArgumentError("Both a noise bound and a confidence were given. Give the bound for a proof, or the other.")
    return prove(check_design(design), logged(data), noise)
