"""Feed measured disturbances forward, once the feedback is found. That changes none of its margins."""

from cascadekit.synthesis.feedforward.lead_lag import pid_feedforwards
from cascadekit.synthesis.feedforward.regulator import observer_feedforward
from cascadekit.synthesis.feedforward.steps import findings

__all__ = ["findings", "observer_feedforward", "pid_feedforwards"]
