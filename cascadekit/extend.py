"""The classes to build on for a visitor, a synthesiser or a stage strategy of your own."""

from cascadekit.model.stage import Stage
from cascadekit.model.visitor import Visitor
from cascadekit.synthesis.problem import Problem
from cascadekit.synthesis.strategies import StageGain, StageProblem, Strategy
from cascadekit.synthesis.synthesiser import Synthesiser

__all__ = ["Problem", "Stage", "StageGain", "StageProblem", "Strategy", "Synthesiser", "Visitor"]
