"""One conversation, as a request to each route that generates text."""

import random

from tests.support.engine import MODEL


def words(name, count):
    """Made-up words of five bytes with their space, which depend only on `name`."""
    return random.Random(name).randbytes(2 * count).hex(" ", 2)


def body_of(route, system, *texts):
    """The `texts` are the user's and the assistant's in turn."""
    roles = ("user", "assistant")
    messages = [{"role": roles[index % 2], "content": text} for index, text in enumerate(texts)]
    joined = "\n".join([system, *texts])
    return {"model": MODEL} | {
        "/v1/chat/completions": {"messages": [{"role": "system", "content": system}, *messages]},
        "/v1/completions": {"prompt": joined},
        "/v1/responses": {"instructions": system, "input": messages},
        "/v1/messages": {"system": system, "messages": messages, "max_tokens": 100},
        "/generate": {"inputs": joined},
        "/generate_stream": {"inputs": joined},
    }[route]
