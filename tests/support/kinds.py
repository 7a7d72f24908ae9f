"""The pages that each kind of engine serves besides generation, as its source or a live one shows.

A page is `call -> (status, body)`. Every mock takes a word for a token.
"""


def count_words(body):
    """The prompt's tokens in a request of any route."""

    def count(value):
        if isinstance(value, dict):
            return count(value.get("content") or value.get("text"))
        if isinstance(value, list):
            return sum(map(count, value))
        return len(value.split()) if isinstance(value, str) else int(isinstance(value, int))

    return sum(count(body.get(key)) for key in ("prompt", "messages", "input", "inputs"))


def _listing(engine, owner):
    cards = [{"id": each, "object": "model", "owned_by": owner or each} for each in engine.models]
    return 200, {"object": "list", "data": cards}


def generic(engine):
    return {"/health": lambda call: (200, b""), "/v1/models": lambda call: _listing(engine, "me")}


def vllm(engine):
    def metrics(call):
        blocks = engine.kv_tokens + 1  # One block is never usable.
        return 200, (
            'vllm:cache_config_info{block_size="1",enable_prefix_caching="True",engine="0",'
            f'num_gpu_blocks="{blocks}"}} 1.0\n'
            'vllm:num_requests_running{engine="0"} 0.0\n'
            'vllm:num_requests_waiting{engine="0"} 0.0\n'
            'vllm:num_requests_waiting_by_reason{engine="0",reason="capacity"} 7.0\n'
            'vllm:kv_cache_usage_perc{engine="0"} 0.0\n'
        ).encode()

    return generic(engine) | {
        "/v1/models": lambda call: _listing(engine, "vllm"),
        "/metrics": metrics,
        "/tokenize": lambda call: (200, {"count": count_words(call.json)}),
    }


def sglang(engine):
    info = {"page_size": 1, "max_running_requests": None, "internal_states": [{}]}
    page = b"".join(
        b'sglang:%b{model_name="m",pp_rank="0",tp_rank="0"} 0.0\n' % name
        for name in (b"num_running_reqs", b"num_queue_reqs", b"token_usage")
    )
    return vllm(engine) | {
        "/v1/models": lambda call: _listing(engine, "sglang"),
        "/metrics": lambda call: (200, page),
        "/server_info": lambda call: (200, info | {"max_total_num_tokens": engine.kv_tokens}),
    }


def tgi(engine):
    def tokenize(call):
        return (200, [{}] * count_words(call.json)) if "inputs" in call.json else (422, {})

    return generic(engine) | {
        "/v1/models": lambda call: _listing(engine, None),
        "/info": lambda call: (200, {"max_total_tokens": 4096, "max_concurrent_requests": 128}),
        "/metrics": lambda call: (200, b"tgi_queue_size 0\ntgi_batch_current_size 0\n"),
        "/tokenize": tokenize,
        "/chat_tokenize": lambda call: (200, {"tokenize_response": [{}] * count_words(call.json)}),
    }


def trtllm(engine):
    def metrics(call):
        gauges = {"kv_cache_max_blocks": engine.kv_tokens // 8, "kv_cache_tokens_per_block": 8}
        gauges |= {"num_requests_running": 0, "num_requests_waiting": 0}
        return 200, "".join(f"trtllm_{name} {value}\n" for name, value in gauges.items()).encode()

    return generic(engine) | {
        "/v1/models": lambda call: _listing(engine, "tensorrt_llm"),
        "/prometheus/metrics": metrics,
    }


def llamacpp(engine):
    def tokenize(call):  # Given `prompt` or `messages`, it answers 200 with no tokens.
        return 200, {"tokens": [1] * len(call.json.get("content", "").split())}

    props = {"total_slots": 4, "default_generation_settings": {"n_ctx": 1024}}
    page = b"llamacpp:requests_processing 0\nllamacpp:requests_deferred 0\n"
    return generic(engine) | {
        "/v1/models": lambda call: _listing(engine, "llamacpp"),
        "/props": lambda call: (200, props),
        "/metrics": lambda call: (200, page),
        "/tokenize": tokenize,
        "/v1/chat/completions/input_tokens": lambda call: (
            200,
            {"input_tokens": count_words(call.json)},
        ),
    }


PAGES = {each.__name__: each for each in (generic, vllm, sglang, tgi, trtllm, llamacpp)}
