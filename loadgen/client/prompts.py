"""The body and the headers of a request."""

from typing import Any
from urllib.parse import quote

from loadgen.client.options import LoadOptions
from loadgen.workload.text import chat_of, token_ids
from loadgen.workload.turns import Turn

_PLAIN_IN_HEADERS = " !\"#$&'()*+,/:;<=>?@[\\]^`{|}"


def request_body(turn: Turn, model: str, options: LoadOptions) -> dict[str, Any]:
    request, chat = turn.request, chat_of(turn, options.seed)
    body: dict[str, Any] = {"model": model}
    if options.api == "chat":
        body |= chat
    else:
        text = " ".join(each["content"] for each in chat["messages"] if each["content"])
        body["prompt"] = token_ids(text) if options.token_ids else text
    if options.hide_lengths:
        body["sim_output_tokens"] = request.output_tokens
    else:
        body |= {"max_tokens": request.output_tokens, "ignore_eos": True}
    if request.background:  # Unstreamed, as a batch's lines are, so that it can be taken back.
        body["service_tier"] = "flex"
    elif options.stream:
        body |= {"stream": True, "stream_options": {"include_usage": True}}
    if options.extra_body:
        body |= options.extra_body(request)
    return body


def request_headers(turn: Turn, options: LoadOptions) -> dict[str, str]:
    headers = {}
    if options.session_header and turn.session is not None:
        headers[options.session_header] = f"session-{options.seed}-{turn.session}"
    for header, name in (("tenant", turn.request.tenant), ("priority", turn.request.priority)):
        if name:
            value = quote(name.strip(), _PLAIN_IN_HEADERS, errors="replace")
            headers[f"x-sortedf-{header}"] = value
    if options.deadline_s and not turn.request.background:
        headers["x-sortedf-deadline-ms"] = str(round(1000 * options.deadline_s))
    return headers
