"""What happens when a rig's sensors are declared as its whole state, which they are not."""

import warnings
from collections import Counter

import numpy as np
from harness import header, is_quick, row
from rigs import HELD_BACK, RIGS

import cascadekit as ck

KINDS = "refused", "unstable, warned", "unstable, missed", "stable, warned", "stable, silent"


def declared(rig, tracked):
    parts = [ck.Subsystem(name, sensors) for name, sensors in rig.stages.items()]
    parts += [ck.InternalModel("track", list(rig.track))] * tracked
    return ck.Interconnection.series(parts, rig.inputs, sampled=True)


def outcome(rig, visitor, tracked, fit):
    """Return one of KINDS. A loop with a pole on the unit circle counts as unstable."""
    try:
        design = visitor.synthesise(declared(rig, tracked), fit)
    except ck.CascadeError:
        return "refused"
    (a, b, c), law, width = rig.linear, design.law, len(rig.sensors)
    loop = np.block([[a + b @ law.D[:, :width] @ c, b @ law.C], [law.B[:, :width] @ c, law.A]])
    if np.abs(np.linalg.eigvals(loop)).max() < 1 - 1e-9:
        return "stable, warned" if design.warnings else "stable, silent"
    return "unstable, warned" if design.warnings else "unstable, missed"


def outcomes(rig, seed, share, decays):
    """Try both visitors, with and without tracking, on the first `share` of the rig's log."""
    inputs, sensors = (signals[:, : int(share * rig.samples)] for signals in rig.log(seed))
    states = {name: sensors[[rig.sensors.index(s) for s in own]] for name, own in rig.stages.items()}
    data = ck.DataSet(inputs, states, dt=rig.dt, offset=True)
    visitors = [method(decay=decay) for method in (ck.Forwarding, ck.StructuredLQR) for decay in decays]
    with warnings.catch_warnings(action="ignore", category=ck.CascadeWarning):
        fit = ck.identify(declared(rig, False), data)
        return [outcome(rig, visitor, tracked, fit) for visitor in visitors for tracked in (False, True)]


def main():
    groups, shares, decays, seed = {"usual": RIGS, "held back": HELD_BACK}, (1, 0.25), (None, 0.98, 0.95, 0.9), 1
    if is_quick(__doc__):
        groups, shares, decays = {"usual": {"tanks_one_sensor": RIGS["tanks_one_sensor"]}}, (0.25,), (0.95,)
    header("rigs", "share of the log", *KINDS)
    for label, rigs in groups.items():
        for share in shares:
            counts = Counter(kind for make in rigs.values() for kind in outcomes(make(seed), seed, share, decays))
            row(f"{len(rigs)} {label}", share, *(counts[kind] for kind in KINDS))


if __name__ == "__main__":
    main()
