from hypothesis import strategies as st


def documents(vocabulary):
    """JSON objects whose keys and strings are mostly the words that a parser looks for."""
    words = st.sampled_from(vocabulary.split())
    leaves = st.none() | st.booleans() | st.integers() | st.floats() | words | st.text(max_size=5)
    values = st.recursive(
        leaves,
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words, inner, max_size=3),
        max_leaves=8,
    )
    return st.dictionaries(words, values, max_size=4)
