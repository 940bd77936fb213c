"""Try a gain that takes the logged states for the whole state on the couplings and dynamics that the log also shows."""

from __future__ import annotations

from dataclasses import replace

from cascadekit.design.law import ControlLaw
from cascadekit.design.loop import Loop
from cascadekit.findings import FRAGILE_SHARE, RICHER_FIT_SHARE, Finding, first, unstable_share
from cascadekit.identification.sensors.plants import EquationPlants
from cascadekit.identification.states import structure
from cascadekit.identification.states.fit import StateFit
from cascadekit.identification.states.richer import REMEDY, RicherFit
from cascadekit.numerics.arrays import Array
from cascadekit.text import listing

# With fewer plants than the first, one unstable loop would count for too much; the second shows a share of 2%.
_LEAST_PLANTS, _MOST_PLANTS = 6, 60


def doubts(fit: StateFit, law: ControlLaw, gain: Array, fragile: bool) -> list[Finding]:
    """Return the fit's findings as they bear on `law`, which is u = `gain` · x."""
    coupled, richer = structure.contradiction(fit.nominal, fit.couplings, gain), fit.richer
    # A slow second fit is spared where the design gets a warning anyway.
    trial = _on_richer_fit(richer, law, gain) if richer and (richer.quick or not (fragile or coupled)) else None
    if coupled and richer:
        # A lag or a dead time makes other signals seem to matter. That is no warning if the gain holds with either,
        # and the input has moved widely enough for the richer model to be believed.
        holds = trial and trial.severity == "note" and structure.radius_with(fit.nominal, fit.couplings, gain) < 1
        seeming = holds and not first(fit.findings, "narrow-excitation") and not richer.cured_by_merging()
        text = f"{coupled} A lag or a dead time that was not declared can look the same; `tune` allows for those."
        coupled = replace(coupled, text=text).weighed(critical=not seeming)
    # A gain that has come this far keeps to what short data determine.
    answered = ["too-few-samples", "no-excitation", "wrong-structure"] + ["missing-dynamics"] * bool(trial or coupled)
    return [
        *filter(None, [trial, coupled, _on_each_plant(fit, law)]),
        *(found for found in fit.findings if found.code not in answered),
    ]


def _on_each_plant(fit: StateFit, law: ControlLaw) -> Finding | None:
    """Return the finding that the loop fails on some of the plants that the log shows, if it shows several."""
    if not fit.varies:
        return None
    plants = fit.plants(_MOST_PLANTS)
    labels, unstable = plants.labels, Loop(law, plants).radii() >= 1
    failed = [
        label
        for label in dict.fromkeys(labels.tolist())
        if unstable[labels == label][0] or unstable[labels == label].mean() > RICHER_FIT_SHARE
    ]
    text = (
        f"The design is likely to fail on the real plant: the loop is unstable on the plant that the log shows for "
        f"{listing(failed, 3)}. Use `tune`, which holds on each, or design from that part of the log."
    )
    return Finding.of("fragile", text) if failed else None


def _on_richer_fit(richer: RicherFit, law: ControlLaw, gain: Array) -> Finding:
    """Close the loop around the richer model, and around others like it."""

    def failure(outlook: str, evidence: str) -> Finding:
        return Finding.of("fails-on-richer-fit", f"{outlook}{richer.finding()} {evidence} {REMEDY}")

    if richer.fit is None:
        return failure("", "No richer model could be fitted to try the gain on.")
    loop, acts = Loop(law, richer.fit.best), gain.any()
    if loop.radius >= 1:
        subject = "this gain leaves the loop" if acts else "the plant needs feedback: with this gain of zero it is"
        evidence = f"On a model that allows for that, {subject} unstable, with a pole of modulus {loop.radius:.5g}."
        return failure("The design is likely to fail on the real plant. ", evidence)
    count = loop.affordable(_LEAST_PLANTS, _MOST_PLANTS)
    unstable = int((loop.around(EquationPlants.fitting(richer.fit.model, count)).radii() >= 1).sum())
    # To leave a plant without feedback is to claim that it is stable, which takes the usual evidence.
    if unstable_share(unstable, count, RICHER_FIT_SHARE if acts else FRAGILE_SHARE) != "note":
        evidence = f"The loop is unstable on {unstable} of {count} models that allow for that."
        return failure("The design may fail on the real plant. ", evidence)
    return Finding.of(
        "extra-states",
        f"{richer.finding()} The loop is stable on {count - unstable} of {count} models that allow for that, but its "
        f"poles and margins will differ from those shown. {REMEDY}",
    )
