"""A proof of stability from the data and a bound on their noise, with no model."""

from __future__ import annotations

from cascadekit.certificates.certificate import Certificate
from cascadekit.certificates.proof import prove
from cascadekit.data.dataset import DataSet
from cascadekit.design.design import Design, check_design
from cascadekit.identification.noise_bound import NoiseBound
from cascadekit.numerics.threads import single_threaded


@single_threaded()
def certify(design: Design, data: DataSet, noise: NoiseBound) -> Certificate:
    """Try to prove that `design` stabilises every plant that could have produced `data`.

    Args:
        design: a state feedback. Only its declared structure and its gain are used.
        data: a log of every state. It need not be the one that the design came from.
        noise: a hard bound on the noise in that log.

    Returns:
        A Certificate, which `holds` if the gain stabilises every linear plant of that structure that explains
        the data with noise within the bound.

    >>> import cascadekit as ck
    >>> rig = ck.Interconnection.series([ck.Subsystem.from_matrices("tank", [[1.02]], [[0.3]])])
    >>> data = rig.simulate(40, measurement_noise=1e-3, seed=0)
    >>> design = ck.Forwarding().synthesise(ck.Interconnection.series([ck.Subsystem("tank", 1)]), data)
    >>> certify(design, data, ck.NoiseBound(measurement=1e-3)).holds
    True
    """
    return prove(check_design(design), data, noise)
