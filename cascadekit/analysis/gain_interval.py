"""The result of `signal_gain`, which `small_gain` takes. It is defined below both of their folders."""

from cascadekit.identification.gain_interval import SignalGain

__all__ = ["SignalGain"]
