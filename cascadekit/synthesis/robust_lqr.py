"""One gain for the whole set of plants that fit the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cascadekit.certificates.set_membership.bounded_log import BoundedLog, broken_premise, require_whole_state
from cascadekit.certificates.set_membership.noise_bound import NoiseBound, check_bound
from cascadekit.certificates.set_membership.stability_proof import StabilityProof
from cascadekit.findings import Finding
from cascadekit.identification.fit import Fit
from cascadekit.identification.identify import Data, log_of
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import Array
from cascadekit.synthesis.pipeline import Candidate
from cascadekit.synthesis.problem import Problem, scaled
from cascadekit.synthesis.robust.least_risk import least_risk
from cascadekit.synthesis.robust.widest_margin import widest_margin
from cascadekit.synthesis.structured_lqr import StructuredLQR


@dataclass(frozen=True, kw_only=True, eq=False)
class RobustLQR(StructuredLQR):
    """Design one gain for all the plants that fit the data, and not for the best fit alone.

    By default it draws plants from the uncertainty of the fit, and gives up as little of the LQR cost as keeps about
    99% of them stable, or as many as it can. Where the data leave no doubt, that is the gain of `StructuredLQR`.
    `decay` applies to the fitted plant.

    Args:
        noise: a hard bound on the noise in the log. The gain is then the one with the widest margin that `certify`
            can prove, and the weights only settle ties. A FragileWarning says so if none can be proved.

    `Synthesiser` describes the other arguments.

    >>> import cascadekit as ck
    >>> rig = ck.Interconnection.series([ck.Subsystem.from_matrices("tank", [[1.02]], [[0.3]])])
    >>> data, bound = rig.simulate(40, process_noise=0.05, seed=0), ck.NoiseBound(process=0.05)
    >>> design = RobustLQR(noise=bound).synthesise(ck.Interconnection.series([ck.Subsystem("tank", 1)]), data)
    >>> ck.certify(design, data, bound).holds
    True
    """

    noise: NoiseBound | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.noise is not None:
            check_bound(self.noise)

    def solve(self, problem: Problem) -> Array:
        """Return the LQR gain of the fitted plant, improved for the whole set."""
        gain = super().solve(problem)
        with np.errstate(all="ignore"):  # A trial step that overflows is not taken.
            if self.noise is not None and (provable := self._provable(problem, self.noise, gain)) is not None:
                return provable
            return least_risk(problem, gain) if problem.fit.noisy else gain

    def _provable(self, problem: Problem, noise: NoiseBound, gain: Array) -> Array | None:
        """Return the gain of the widest margin, or None where the data and the bound give no set to design for."""
        fit = problem.fit
        plants = None if fit.log is None else BoundedLog(fit.plant, fit.log, fit.offset, noise).plants
        if plants is None or plants.empty or not plants.bounded:
            return None
        if plants.loop(problem.in_user_units(gain)) is None:
            a, b = scaled(plants.centre, problem.scale, plants.plant)
            gain = super().solve(replace(problem, A=a, B=b))
        # The margin does not mind an internal model that never settles, so a plant with one keeps the usual decay.
        return widest_margin(problem, plants, gain, problem.radius if self.decay or fit.plant.internal_models else 1.0)

    def _fit(self, plant: Interconnection, data: Data | None) -> Fit:
        if self.noise is not None:
            require_whole_state(plant)
            self.noise.per_state(plant)
            if (log := log_of(data)) is not None and (obstacle := broken_premise(plant, log, self.noise)):
                raise Finding.of("no-proof", obstacle, critical=True).error()
        return super()._fit(plant, data)

    def _weigh(self, candidate: Candidate) -> list[Finding]:
        """With `noise`, also try the proof."""
        found, fit = super()._weigh(candidate), candidate.fit
        if self.noise is None or fit.log is None or candidate.robustness.hopeless:
            return found
        proof = StabilityProof(
            BoundedLog(fit.plant, fit.log, fit.nominal.offset, self.noise), candidate.parts()["gain"]
        )
        with np.errstate(all="ignore"):
            if proof.holds:
                return found
            text = f"No gain was found that can be proved stable under {self.noise}. {proof.verdict[1]}"
        return [*found, Finding.of("no-proof", text)]
