"""The `sortedf` command."""

from collections.abc import Sequence

from gateway.commands.commandline import dispatch

_COMMANDS = {
    "serve": "run the gateway",
    "check": "validate the settings, probe the engines and print what will be used",
    "drain": "take an engine out of service on a running gateway, or bring it back",
    "predictor": "score the output predictor on a log, or warm it from one",
}


def main(argv: Sequence[str] | None = None) -> int:
    return dispatch("sortedf", "gateway.commands", _COMMANDS, argv)
