import pytest
from hypothesis import given
from hypothesis import strategies as st

from loadgen.engine.model import EngineModel, EngineSpec, Sequence
from loadgen.engine.timing import StepTime


def loaded(sequences, **shape):
    model = EngineModel(EngineSpec(**shape))
    for sequence in sequences:
        model.add(sequence)
    return model


def drain(model):
    """The step in which each sequence finished."""
    ends, steps = {}, 0
    while model.busy:
        steps += 1
        assert steps < 10_000
        for sequence in model.step()[1]:
            if sequence.finished:
                ends[sequence] = steps
        assert 0 <= model.used_tokens <= model.spec.usable_tokens
    return ends


def test_a_step_costs_its_prefill_its_batch_and_its_context():
    model = loaded([Sequence(100, 3)], step_time=StepTime(10, 1, 5, 0.5))
    assert [model.step()[0] for _ in range(2)] == pytest.approx([0.110, 0.0655])


def test_admission_stops_at_the_first_prompt_that_does_not_fit():
    first, large, small = Sequence(50, 2), Sequence(60, 1), Sequence(1, 1)
    model = loaded([first, large, small], kv_tokens=100, block_tokens=1)
    assert drain(model) == {first: 2, large: 3, small: 3}


def test_the_batch_has_a_size_limit():
    sequences = [Sequence(1, 2) for _ in range(3)]
    assert list(drain(loaded(sequences, max_sequences=2)).values()) == [2, 2, 4]


def test_a_long_prompt_is_computed_in_chunks():
    sequence = Sequence(250, 1)
    assert drain(loaded([sequence], max_step_tokens=100)) == {sequence: 3}


def test_the_newest_is_preempted_and_keeps_its_output():
    old, new = Sequence(4, 10), Sequence(4, 10)
    model = loaded([old, new], kv_tokens=20, block_tokens=1)
    assert drain(model) == {old: 10, new: 14}
    assert model.preemptions == 1


@pytest.mark.parametrize(("caching", "cached_tokens"), [(True, 32), (False, 0)])
def test_a_finished_prompt_stays_cached(caching, cached_tokens):
    model = loaded([Sequence(50, 1, [1, 2, 3], 16)], prefix_caching=caching)
    drain(model)
    model.add(later := Sequence(50, 1, [1, 2, 4], 16))
    drain(model)
    assert later.cached_tokens == cached_tokens


def test_what_can_never_fit_is_refused():
    with pytest.raises(ValueError, match="never fit"):
        loaded([Sequence(60, 5)], kv_tokens=70)


@given(
    st.lists(st.tuples(st.integers(1, 40), st.integers(1, 24), st.integers(0, 2)), max_size=12),
    st.sampled_from([1, 4, 16]),
    st.integers(0, 30),
)
def test_everything_finishes_within_memory_and_all_is_freed(shapes, block, steps_before_abort):
    sequences = [
        Sequence(prompt, output, [100 * family + n for n in range(prompt // block)], block)
        for prompt, output, family in shapes
    ]
    model = loaded(sequences, kv_tokens=64, block_tokens=block, max_step_tokens=24)
    for _ in range(steps_before_abort):
        model.step()
    for sequence in sequences[::3]:
        model.abort(sequence)
    drain(model)
    kept = set(sequences) - set(sequences[::3])
    assert all(each.produced == each.output_tokens for each in kept)
    assert model.used_tokens == 0


def test_attention_grows_with_the_square_of_a_prompt_however_it_is_cut():
    step_time = StepTime(0, 0, 0, 0, 1000)
    model = loaded([Sequence(300, 1)], step_time=step_time, max_step_tokens=100)
    assert [model.step()[0] for _ in range(3)] == [5000, 15_000, 25_000]


def cached_after(others, **shape):
    """Of a prompt of four blocks that was served before the others."""
    model = EngineModel(EngineSpec(kv_tokens=128, **shape))
    for sequence in [
        Sequence(65, 1, range(4), 16),
        *others,
        again := Sequence(65, 1, range(4), 16),
    ]:
        model.add(sequence)
        drain(model)
    assert (model.queried_tokens, model.hit_tokens) == (
        130 + sum(each.prompt_tokens for each in others),
        again.cached_tokens,
    )
    return again.cached_tokens


def test_a_cached_prompt_leaves_from_its_end():
    assert cached_after([]) == 64
    assert cached_after([Sequence(90, 1)]) == 32


def test_what_nobody_can_hit_again_still_pushes_older_blocks_out():
    assert cached_after([Sequence(20, 15)]) == 64
    assert cached_after([Sequence(20, 15), Sequence(20, 15)]) == 48


def test_a_preempted_sequence_recomputes_only_what_was_pushed_out():
    old, new = Sequence(4, 8), Sequence(4, 8)
    model = loaded([old, new], kv_tokens=20, block_tokens=1, step_time=StepTime(0, 1000, 0, 0))
    computed = sum(model.step()[0] for _ in range(12))
    assert (model.preemptions, new.finished, computed) == (1, True, 8 + 2)
