"""The `sortedf-load` command."""

from collections.abc import Sequence

from gateway.commands.commandline import dispatch

_COMMANDS = {
    "demo": "overload a bare and a gated simulated engine, and compare them",
    "engine": "serve a simulated OpenAI-compatible engine",
    "run": "send Poisson load or replay a trace to a URL",
    "simulate": "run a trace through the scheduler in virtual time",
    "sweep": "simulate rates and policies on a trace, and say what gain to expect",
    "inspect": "show what a trace holds",
    "report": "write one HTML page that compares runs, or judges the gateway by its request log",
}


def main(argv: Sequence[str] | None = None) -> int:
    return dispatch("sortedf-load", "loadgen.commands", _COMMANDS, argv)
