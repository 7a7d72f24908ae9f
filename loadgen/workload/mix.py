"""A synthetic stand-in for the workload of arXiv 2508.06133: short chats and long summaries."""

import numpy as np

from loadgen.request import Request

# (mu, sigma) of log-normals with the paper's LMSYS-Chat means and medians.
_CHAT_PROMPT = (2.485, 1.580)
_CHAT_OUTPUT = (3.761, 1.171)
_CHAT_MAX_TOKENS = 2048

# Fitted to the means and medians of Vidur's arXiv summarisation lengths. The output is log-normal,
# and the prompt takes a beta-distributed share of the context that is left.
_SUMMARY_OUTPUT = (5.118, 1.060)
_SUMMARY_PROMPT_SHARE = (2.1, 0.988)
_SUMMARY_CONTEXT_TOKENS = 4096


def paper_mix(count: int, seed: int, long_share: float = 0.2) -> list[Request]:
    """`count` shuffled requests that arrive at 0, of which `round(count * long_share)` are long."""
    rng = np.random.default_rng(seed)
    long_count = round(count * long_share)
    chats = np.stack(
        [rng.lognormal(*shape, count - long_count) for shape in (_CHAT_PROMPT, _CHAT_OUTPUT)],
        axis=1,
    )
    outputs = rng.lognormal(*_SUMMARY_OUTPUT, long_count).round()
    outputs = outputs.clip(1, _SUMMARY_CONTEXT_TOKENS - 1)
    shares = rng.beta(*_SUMMARY_PROMPT_SHARE, long_count)
    prompts = ((_SUMMARY_CONTEXT_TOKENS - outputs) * shares).round().clip(1)
    lengths = np.concatenate(
        [chats.round().clip(1, _CHAT_MAX_TOKENS), np.stack([prompts, outputs], axis=1)]
    )
    return [Request(0.0, int(prompt), int(output)) for prompt, output in rng.permutation(lengths)]
