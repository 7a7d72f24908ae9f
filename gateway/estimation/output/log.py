"""The former home of `gateway.traces.answers`, for scripts that import it from here."""

from gateway.estimation.output.scoring import Answer
from gateway.traces.answers import AnswerLog

__all__ = ["Answer", "AnswerLog"]
