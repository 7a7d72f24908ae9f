"""The one way from a prompt to features, so that logs, simulations and live requests agree."""

from gateway.dialects.prompt import Prompt
from gateway.estimation.output.features import Features, extract
from gateway.estimation.output.predictor import Predictor


def prompt_features(
    prompt: Prompt,
    prompt_tokens: int,
    max_tokens: int | None,
    hint_tokens: int | None = None,
    predictor: Predictor | None = None,
) -> Features:
    """With the `predictor` that will use them, words are read only if it wants them."""
    return extract(
        system=prompt.system,
        text=prompt.last_user,
        prompt_tokens=prompt_tokens,
        turns=prompt.turns,
        hint_tokens=hint_tokens,
        max_tokens=max_tokens,
        traits=prompt.traits,
        wants_words=predictor.wants_words if predictor else None,
    )
