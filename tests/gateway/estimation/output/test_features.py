import os
import subprocess
import sys

import pytest

from gateway.estimation.output import extract


def slots(text, system=""):
    return set(extract(system=system, text=text, prompt_tokens=10).slots.tolist())


def application(system, **others):
    return extract(system=system, text="", prompt_tokens=10, **others).application


def test_case_and_spacing_do_not_matter_but_letter_order_does():
    assert slots("Write a  POEM") == slots("write a poem")
    assert slots("it was red") != slots("it saw red")


def test_cjk_texts_share_the_slots_of_their_common_characters():
    poem = slots("请写一首很长的诗")
    assert len(poem & slots("给我写一首很长的歌")) >= len(poem & slots("明天北京会下雨吗")) + 12


@pytest.mark.parametrize("piece", ["word ", "字句", "!?", "\ud83d", "😀 ", "\0", " ", "İ"])
def test_huge_and_odd_texts_give_few_slots(piece):
    text = "".join(f"{piece}{number} " for number in range(1000)) * 500
    assert 0 < extract(system=text, text=text, prompt_tokens=10**30).slots.nbytes <= 2000
    assert slots(piece * 100_000, system=piece)


def test_both_ends_of_a_long_text_are_read_and_its_middle_is_not():
    filler = "lorem ipsum " * 1000
    plain = slots(f"start {filler} middle {filler} end")
    assert slots(f"start {filler} centre {filler} end") == plain
    assert slots(f"begin {filler} middle {filler} end") != plain
    assert slots(f"start {filler} middle {filler} fin") != plain


def test_an_application_is_told_by_opening_traits_and_turn_but_not_by_the_date():
    assert application("Today is 2025-01-31. Judge.") == application("Today is 2026-12-01. Judge.")
    kinds = [
        application("Judge."),
        application("Write."),
        application("Judge.", turns=3),
        application("Judge.", traits=("tools",)),
    ]
    assert len(set(kinds)) == 4


def test_hashes_are_the_same_in_another_process():
    call = "extract(system='Be kind.', text='Why?', prompt_tokens=5, traits=('json', 'tools'))"
    printed = subprocess.check_output(
        [sys.executable, "-c", f"from gateway.estimation.output import extract; print({call})"],
        env=os.environ | {"PYTHONHASHSEED": "7"},
        text=True,
    )
    here = extract(system="Be kind.", text="Why?", prompt_tokens=5, traits=("json", "tools"))
    assert printed.strip() == str(here)
    assert "kind" not in printed
