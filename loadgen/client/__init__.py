"""Load against any OpenAI-compatible URL."""

from loadgen.client.load import run_load
from loadgen.client.options import LoadOptions

__all__ = ["LoadOptions", "run_load"]
