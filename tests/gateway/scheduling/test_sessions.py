"""Prompts are real text here, cut into blocks as the server cuts them."""

import random

import pytest

from gateway.dialects import SCHEDULED_ROUTES, read_prompt
from gateway.dialects.chat import CHAT
from gateway.estimation.prefix import blocks_of
from gateway.scheduling import sessions as module
from gateway.scheduling.sessions import SessionTracker
from tests.gateway.scheduling.build import job, prefix
from tests.gateway.scheduling.conversations import body_of, words

SYSTEM = words("system", 3000)


def turn(*texts, route=CHAT, session=None, miscount=1):
    prompt = read_prompt(route, body_of(route, SYSTEM, *texts))
    tokens = round(miscount * prompt.text_bytes / 5)
    return job(tokens, prefix=blocks_of(prompt).prefix(prompt, tokens), session=session)


def history(name, turns, tokens=200):
    """The user's and the assistant's messages, up to the last question."""
    return [words(f"{name} {number}", tokens) for number in range(2 * turns - 1)]


class Traffic(SessionTracker):
    now_s = 0.0

    def send(self, each, engine="a", pause_s=1.0):
        """Return the engine of the turn that it continues, if it does."""
        self.now_s += pause_s
        each.state.history_tokens, each.state.home = self.recognise(each, self.now_s)
        self.note_completed(each, engine, self.now_s)
        return each.state.home if each.state.history_tokens else None


@pytest.mark.parametrize("tokens", [3, 200, 5000])
@pytest.mark.parametrize("route", SCHEDULED_ROUTES)
def test_every_later_turn_is_recognised_with_most_of_its_history(route, tokens):
    traffic, before = Traffic(), turn(*history("a", 1, tokens), route=route)
    assert traffic.send(before, "engine 1") is None
    for number in range(2, 14):
        later = turn(*history("a", number, tokens), route=route)
        assert traffic.send(later, f"engine {number}") == f"engine {number - 1}"
        assert later.state.history_tokens == pytest.approx(before.prompt_tokens, rel=0.05)
        before = later


@pytest.mark.parametrize("route", SCHEDULED_ROUTES)
def test_sessions_with_one_system_prompt_are_told_apart(route):
    traffic = Traffic()
    for number in range(1, 6):
        for name in "abcd":
            found = traffic.send(turn(*history(name, number), route=route), name)
            assert found == (name if number > 1 else None)


def test_short_questions_after_one_system_prompt_pass_for_a_session_only_while_they_grow():
    traffic = Traffic()
    found = [traffic.send(turn(words(*each))) for each in enumerate([3, 4, 2, *range(5, 40)])]
    assert found[1] and not any(found[2:])


def test_that_mistake_does_not_cost_the_first_session_its_next_turn():
    traffic = Traffic()
    traffic.send(turn("Hello"), "a")
    traffic.send(turn("Good morning to you"), "b")
    assert traffic.send(turn("Hello", "Hello to you", "How are you?")) == "a"


def test_a_fork_is_a_new_session_and_both_go_on():
    traffic, trunk = Traffic(), history("trunk", 3)
    traffic.send(turn(*trunk), "trunk")
    left, right = ([*trunk, "Yes", *history(name, 1)] for name in ("left", "right"))
    assert [traffic.send(turn(*left), "left"), traffic.send(turn(*right), "right")] == [
        "trunk",
        None,
    ]
    for name, branch in (("left", left), ("right", right)):
        assert traffic.send(turn(*branch, "Yes", "Go on")) == name


@pytest.mark.parametrize(("session", "home"), [(None, None), (7, "old")])
def test_a_compacted_history_starts_again_and_only_a_name_keeps_its_engine(session, home):
    traffic, summary = Traffic(), words("summary", 500)
    traffic.send(turn(*history("a", 20), session=session), "old")
    traffic.send(compacted := turn(summary, session=session), "new")
    assert (compacted.state.history_tokens, compacted.state.home) == (0, home)
    assert traffic.send(turn(summary, "Yes", "Go on", session=session)) == "new"


def test_names_tell_sessions_apart_that_began_with_the_same_words():
    traffic, task = Traffic(), words("task", 200)
    for name in range(3):
        traffic.send(turn(task, session=name), str(name))
    for name in range(3):
        assert traffic.send(turn(task, "Yes", words(name, 200), session=name)) == str(name)


def test_a_named_turn_that_is_sent_again_is_still_its_sessions_and_returns_once():
    traffic, first = Traffic(), turn(*history("a", 1), session=7)
    traffic.send(first)
    traffic.send(turn(*history("b", 1)))
    for _ in range(2):
        assert traffic.recognise(turn(*history("a", 2), session=7), 5)[0] > 0
    assert traffic.chance_of_return(first) == pytest.approx(1 / 2, abs=0.01)


def test_a_name_makes_no_session_of_unrelated_questions():
    traffic = Traffic()
    found = [traffic.send(turn(words(number, 20), session=7)) for number in range(20)]
    assert sum(map(bool, found)) <= 1


def test_a_name_that_changes_on_every_turn_does_not_hide_a_session():
    traffic = Traffic()
    traffic.send(turn(*history("a", 1), session=1))
    assert traffic.send(turn(*history("a", 2), session=2)) == "a"


def test_a_turn_is_recognised_after_one_whose_tokens_were_overestimated():
    traffic = Traffic()
    traffic.send(turn(*history("a", 1), miscount=1.5))
    assert traffic.send(turn(*history("a", 2))) == "a"


def agent(name, turns):
    return job(10_000 + 100 * turns, prefix=prefix(*((name, n) for n in range(100 + turns))))


def with_agents(pause_s):
    traffic = Traffic()
    for name in range(10):
        for number in range(10):
            traffic.send(last := agent(name, number), pause_s=pause_s())
        traffic.send(job(200, prefix=prefix((name, "question"))))
    return traffic, last


def test_a_lease_covers_the_usual_pauses_but_not_the_rare_long_one():
    rng = random.Random(0)
    traffic, last = with_agents(lambda: 600 if rng.random() < 0.1 else rng.uniform(1, 5))
    assert traffic.chance_of_return(last) == pytest.approx(0.9, abs=0.03)
    assert 4.5 < traffic.lease_s(last, worth_s=60) <= 5


def test_nothing_is_kept_for_longer_than_a_hit_is_worth():
    traffic, last = with_agents(lambda: 30)
    assert [traffic.lease_s(last, worth_s) for worth_s in (20, 60)] == [0, 30]


def test_a_question_among_agents_is_small_and_holds_nothing():
    traffic, _ = with_agents(lambda: 1)
    question, opening = job(200), agent("new", 0)
    assert (traffic.expected_turns(question), traffic.expected_turns(opening) > 5) == (1, True)
    assert (traffic.is_session_sized(question), traffic.lease_s(question, 60)) == (False, 0)
    assert (traffic.is_session_sized(opening), traffic.lease_s(opening, 60)) == (True, 1)


def test_the_first_later_turn_already_gets_a_lease():
    traffic = Traffic()
    traffic.send(agent("a", 0))
    traffic.send(second := agent("a", 1))
    assert traffic.lease_s(second, 60) == 1


def test_the_sessions_that_have_been_quiet_longest_are_forgotten(monkeypatch):
    monkeypatch.setattr(module, "_MAX_KEYS", 20)
    traffic = Traffic()
    for name in range(11):
        traffic.send(agent(name, 0))
    assert [traffic.recognise(agent(name, 1), 20)[1] for name in (0, 1)] == [None, "a"]
