"""Whether a loop relies on the plant at frequencies that its log did not excite."""

from __future__ import annotations

import numpy as np

from cascadekit.design.law import ControlLaw
from cascadekit.design.loop_response import ControllerResponse
from cascadekit.findings import Finding
from cascadekit.identification.fit import Fit
from cascadekit.text import frequency_text

# A fit is trusted up to this multiple of the excited band, as lags that begin there show within the band.
_BEYOND = 1.5
# Where the complementary sensitivity is above this, a resonance with a damping of 0.1 could make the loop unstable.
_RELIES = 0.2
_POINTS = 24


def beyond_band(fit: Fit, law: ControlLaw) -> Finding | None:
    """Return the finding that the loop of `law` still acts well above the band of some input, if it does."""
    for index, (name, band) in enumerate(fit.bands.items()):
        if _BEYOND * band >= np.pi or not fit.nominal.noisy:
            continue
        angles = np.geomspace(_BEYOND * band, np.pi, _POINTS)
        v, u = ControllerResponse.of(law, angles)
        through = u @ fit.best.response(angles).gain[0]
        acts = np.abs(np.linalg.solve(v - through, through)[:, index, index]) > _RELIES
        if acts.any():
            excited, reach = (frequency_text(angle, fit.plant.dt) for angle in (band, angles[acts][-1]))
            text = (
                f"The log moves {name!r} only up to {excited}, but the loop relies on the plant up to {reach}. A "
                "resonance or a lag in between would not show in the log, and could make the loop unstable. Add sharp "
                "steps to the experiment, or ask for a slower design."
            )
            return Finding.of("beyond-band", text)
    return None
