"""The one way from a prompt to features, so that logs, simulations and live requests agree."""

from gateway.dialects.prompt import Prompt
from gateway.estimation.output.features import Features, extract


def prompt_features(
    prompt: Prompt, prompt_tokens: int, max_tokens: int | None, hint_tokens: int | None = None
) -> Features:
    return extract(
        system=prompt.system,
        text=prompt.last_user,
        prompt_tokens=prompt_tokens,
        turns=prompt.turns,
        hint_tokens=hint_tokens,
        max_tokens=max_tokens,
        traits=prompt.traits,
    )
