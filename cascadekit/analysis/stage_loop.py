"""A design's closed loop in its own coordinates ζ, and the small-gain test on its blocks."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cascadekit.design.design import Design
from cascadekit.numerics.arrays import Array, ReadOnlyArrays
from cascadekit.numerics.norms import peak_gain_bound
from cascadekit.numerics.stability import loop_poles, spectral_radii, transformed_loop

# The joint test is scaled at the frequencies of this many of the slowest poles.
_SLOWEST_POLES = 16


@dataclass(frozen=True, eq=False, repr=False)
class StageSmallGain(ReadOnlyArrays):
    """The small-gain test on the blocks of 𝒜, which is sufficient for stability and not necessary.

    The blocks below the diagonal are the design's errors. Two loop gains measure them, and either proves
    stability by being below 1: the paper's `blockwise_gain`, and `joint_gain`, which suits long chains.

    Attributes:
        blocks: the name of each block.
        resolvent_norms: ‖(zI − 𝒜ᵢᵢ)⁻¹‖∞, rounded up; inf for a block that is not stable alone.
        coupling_norms: ‖𝒜ᵢⱼ‖₂, with zeros on the diagonal.
        joint_gain: ‖D E (zI − 𝒜 + E)⁻¹ D⁻¹‖∞, rounded up, for the errors E and a diagonal scaling D.
    """

    blocks: tuple[str, ...]
    resolvent_norms: Array
    coupling_norms: Array
    joint_gain: float

    @property
    def gain_matrix(self) -> Array:
        """Γᵢⱼ = ‖(zI − 𝒜ᵢᵢ)⁻¹‖∞ ‖𝒜ᵢⱼ‖₂."""
        return np.where(self.coupling_norms > 0, self.resolvent_norms[:, None], 0.0) * self.coupling_norms

    @property
    def blockwise_gain(self) -> float:
        """ρ((I − U)⁻¹ L), where U and L are the parts of Γ above and below its diagonal.

        It is below 1 exactly when ρ(Γ) is. Unlike ρ(Γ) it is proportional to the errors L, and for two blocks
        it is the paper's ‖𝒜₂₁‖ ‖𝒜₁₂‖ ‖(zI − 𝒜₁₁)⁻¹‖∞ ‖(zI − 𝒜₂₂)⁻¹‖∞ (eq:stability-margin-condition).
        """
        if not np.isfinite(self.resolvent_norms).all():
            return math.inf
        gains = self.gain_matrix
        loop = linalg.solve_triangular(np.eye(len(gains)) - np.triu(gains), np.tril(gains), check_finite=False)
        return float(spectral_radii(loop[None])[0])

    @property
    def loop_gain(self) -> float:
        """The lesser of the two loop gains. The loop stays stable if the errors grow by less than its reciprocal."""
        return min(self.blockwise_gain, self.joint_gain)

    @property
    def margin(self) -> float:
        """One minus the loop gain: 1 where the design made no error, and above 0 where the test holds."""
        return 1 - self.loop_gain

    @property
    def holds(self) -> bool:
        """Whether the test proves the loop stable. If not, the loop may still be stable."""
        return self.loop_gain < 1

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        return f"StageSmallGain(holds={self.holds}, loop_gain={self.loop_gain:.3g})"

    def __str__(self) -> str:
        if self.holds:
            return f"holds, with margin {self.margin:.4g} (loop gain {self.loop_gain:.3g})"
        unbounded = np.isinf(self.resolvent_norms)
        if unbounded.any():
            return f"inconclusive (block {self.blocks[unbounded.argmax()]!r} has no finite gain alone)"
        return f"inconclusive (loop gain {self.loop_gain:.3g}); the test is only sufficient"


@dataclass(frozen=True, eq=False, repr=False)
class StageLoop(ReadOnlyArrays):
    """The loop ξ(k+1) = 𝒜 ξ(k) + ℬ r(k) in ξ = coordinates · x̄, for the measured state x̄.

    This is eq:noisy-overal-cl-system for any number of stages. ξ stacks ζ₁ … ζ_N. Before them come the modes
    that the design left alone, last stage first: they depend on ζ and the stages upstream, and no ζ on them. So
    on the plant that a forwarding design believes in, 𝒜 is block upper triangular.

    Attributes:
        A, B: 𝒜 and ℬ. An internal model has no noise r of its own, so ℬ has no columns for it.
        blocks: the name of each block, and its place in ξ.
        forwarded: False for a joint gain or a single block, where ξ is x̄ itself.
    """

    A: Array
    B: Array
    coordinates: Array
    blocks: tuple[tuple[str, slice], ...]
    forwarded: bool

    @classmethod
    def of(cls, design: Design, a: Array, b: Array) -> StageLoop:
        """Close the loop on the plant (a, b): 𝒜 = T (A + B K) T⁻¹ and ℬ = −T, where T is `coordinates`."""
        change, kept, moved, start = np.zeros(a.shape), [], [], 0
        for stage in design.stages:
            middle, stop = start + len(stage.modes), start + stage.modes.shape[1]
            change[start:middle, :stop] = np.hstack([-stage.transform, stage.modes])
            change[middle:stop, start:stop] = np.linalg.qr(stage.modes.T, "complete")[0].T[middle - start :]
            moved.append((stage.name, range(start, middle)))
            kept.append((f"{stage.name}, modes left alone", range(middle, stop)))
            start = stop
        parts = [(name, rows) for name, rows in kept[::-1] + moved if rows]
        order = [row for _, rows in parts for row in rows]
        stops = itertools.accumulate(len(rows) for _, rows in parts)
        blocks = tuple((name, slice(stop - len(rows), stop)) for (name, rows), stop in zip(parts, stops, strict=True))
        loop = transformed_loop(change, a, b, design.loop().gain)[np.ix_(order, order)]
        forwarded = any(rows for _, rows in kept) or any(stage.transform.any() for stage in design.stages)
        entry = -change[np.ix_(order, design.plant.signals.physical)]
        return cls(loop, entry, change[order], blocks, forwarded and len(blocks) > 1)

    def small_gain(self) -> StageSmallGain | None:
        """Return the test on the blocks, or None where the design was not built block by block."""
        if not self.forwarded:
            return None
        names, places = zip(*self.blocks, strict=True)
        resolvents = [_resolvent_norm(self.A[i, i]) for i in places]
        couplings = [[0.0 if i == j else np.linalg.norm(self.A[i, j], 2) for j in places] for i in places]
        errors = np.zeros(self.A.shape)
        for i in places:
            errors[i, : i.start] = self.A[i, : i.start]
        joint = _joint_gain(self.A - errors, errors) if max(resolvents) < math.inf else math.inf
        return StageSmallGain(names, np.array(resolvents), np.array(couplings), joint)

    def __repr__(self) -> str:
        return f"StageLoop({len(self.A)} states in {len(self.blocks)} blocks)"


def small_gain_text(test: StageSmallGain | None) -> str:
    """Return the verdict of `StageLoop.small_gain` in a few words."""
    return "does not apply to a gain that was found in one piece" if test is None else str(test)


def _resolvent_norm(block: Array) -> float:
    """Return an upper bound on ‖(zI − block)⁻¹‖∞."""
    return peak_gain_bound(block, np.eye(len(block)), np.eye(len(block)))


def _joint_gain(intended: Array, errors: Array) -> float:
    """Return an upper bound on ‖D E (zI − intended)⁻¹ D⁻¹‖∞.

    Any diagonal D gives a valid test. This one balances the response near the slowest poles, so that the sizes
    of the states, which grow along a chain, drop out.
    """
    if not errors.any():
        return 0.0
    eye, poles = np.eye(len(errors)), loop_poles(intended)
    angles = np.unique(np.abs(np.angle(poles[:_SLOWEST_POLES])))
    with np.errstate(all="ignore"):
        response = sum(np.abs(errors @ np.linalg.inv(np.exp(1j * angle) * eye - intended)) for angle in angles)
    if not np.isfinite(response).all():
        return math.inf
    scale = linalg.lapack.dgebal(response * (1 - eye), scale=1)[3]
    return peak_gain_bound(intended, np.diag(scale), errors / scale[:, None])
