"""Predicts the length of an answer from its prompt, and learns from every finished request."""

from gateway.estimation.output.features import Features, extract
from gateway.estimation.output.predictor import Predictor
from gateway.estimation.output.state import ANY_MODEL, load_state, save_state, snapshot

__all__ = ["ANY_MODEL", "Features", "Predictor", "extract", "load_state", "save_state", "snapshot"]
