"""Predicts the length of an answer from its prompt, and learns from every finished request."""

from gateway.estimation.output.features import Features, extract
from gateway.estimation.output.predictor import Predictor

__all__ = ["Features", "Predictor", "extract"]
