import json
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.dialects import DIALECTS, SCHEDULED_ROUTES
from gateway.server.forwarding.observer import StreamObserver
from tests.support import dialects
from tests.support.fuzz import documents

FIELDS = (
    "type choices delta text content role finish_reason stop_reason usage completion_tokens "
    "output_tokens prompt_tokens error code response message details token generated_text "
    "incomplete_details reason length abort message_stop response.completed"
)
LINES = st.one_of(
    documents(FIELDS).map(lambda each: b"data: " + json.dumps(each).encode()),
    st.sampled_from([b"", b": ping", b"data:", b"data: [DONE]", b"event: data:", b"\r"]),
    st.binary(max_size=12),
)


def observe(route, stream, cuts=()):
    observer = StreamObserver(DIALECTS[route])
    bounds = sorted({0, len(stream), *(cut % (len(stream) + 1) for cut in cuts)})
    passed = b"".join(observer.feed(stream[start:end]) for start, end in pairwise(bounds))
    assert passed + observer.partial == stream
    return observer.tokens, observer.summary()


@given(
    st.sampled_from(SCHEDULED_ROUTES),
    st.lists(LINES, max_size=30).map(b"\n".join),
    st.lists(st.integers(0, 5000)),
)
def test_any_split_of_any_stream_gives_the_same_counts(route, stream, cuts):
    assert (
        observe(route, stream, cuts)
        == observe(route, stream, range(len(stream)))
        == observe(route, stream)
    )


@pytest.mark.parametrize("route", SCHEDULED_ROUTES)
@pytest.mark.parametrize("tokens", [1, 5, 40])
def test_each_dialect_is_counted_at_every_split(route, tokens):
    parts = dialects.stream(route, 11, tokens, cut=True)
    begun = parts.opening + b": ping\n\n" + parts.token * tokens
    assert not observe(route, begun)[1].whole
    stream = begun + parts.ending
    for cut in range(0, len(stream), tokens):
        summary = observe(route, stream, [cut])[1]
        assert (summary.whole, summary.cut, summary.output_tokens) == (True, True, tokens)
