"""A file as people save it gives the same requests, or a message with the line and the cause."""

import gzip
from datetime import datetime, timedelta

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gateway.errors import UserError
from tests.gateway.traces.samples import EXPECTED, VIDUR, VIDUR_HEADER, json_lines, triples

SEMICOLONS = VIDUR.replace(",", ";")
LINES = VIDUR.splitlines(keepends=True)
RECORD = json_lines({"time": 0, "prompt_tokens": 1, "output_tokens": 1})

SAME = {
    "gzip": gzip.compress(VIDUR.encode()),
    "byte-order mark": VIDUR.encode("utf-8-sig"),
    "utf-16 with tabs": VIDUR.replace(",", "\t").encode("utf-16"),
    "code page": VIDUR.replace("\n", ",café\n").encode("cp1252"),
    "old mac line ends": VIDUR.replace("\n", "\r"),
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "quoted decimal commas": VIDUR.replace("1.5", '"1,5"').replace("62.25", '"62,25"'),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1200", "1.200"),
    "thousands commas": VIDUR.replace("1200", '"1,200"').replace("2000", '"2,000"'),
    "thousands spaces": VIDUR.replace("1200", "1\xa0200"),
    "settled by a later row": SEMICOLONS.replace("1.5", "1,500").replace(".", ","),
    "three decimals": VIDUR.replace("1.5", "1.500").replace("62.25", "62.250"),
    "floats and exponents": VIDUR.replace("1200", "1.2e3").replace("30", "30.0"),
    "spaces after commas": VIDUR.replace(",", ", "),
    "aligned with spaces": VIDUR.replace(",", "   "),
    "letter case and words": VIDUR.upper().replace("_", " "),
    "title": "Traffic, in output tokens\nExported;2024\n\n" + VIDUR,
    "excel's separator line": "sep=;\n" + SEMICOLONS,
    "empty rows": VIDUR.replace("\n", "\n\n ,,\n  \n"),
    "unsorted": LINES[0] + "".join(reversed(LINES[1:])),
    "units row": LINES[0] + "ms,tokens,tokens\n0,1200,10\n1500,30,2000\n62250,7,3\n",
    "totals row": VIDUR + "Total,1237,2013\n",
    "joined files": "".join([*LINES[:2], "\ufeff", LINES[0], *LINES[2:]]),
    "code fence": f"```csv\n{VIDUR}```\n",
    "trailing separators": VIDUR.replace("\n", ",\n"),
    "text column": "text," + LINES[0] + "".join(f'"# a,\n""b""",{line}' for line in LINES[1:]),
    "last row cut short": VIDUR + "70,5",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_saved_file_gives_the_same_requests(read, content):
    assert triples(read(content).requests) == EXPECTED


def timed(*times):
    return VIDUR_HEADER + "".join(f'"{time}",1,1\n' for time in times)


def arrivals(trace):
    return [request.arrival_s for request in trace.requests]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M:%S.%f",
        "%d/%m/%Y %H:%M:%S.%f",
        "%m/%d/%y %I:%M:%S.%f %p",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d %b %Y %H:%M:%S.%f",
        "%B %d, %Y @ %H:%M:%S.%f",
        "%a %b %d %H:%M:%S.%f %Y",
        "%d/%b/%Y:%H:%M:%S.%f +0100",
        "%Y-%m-%d %H:%M:%S.%f IST",
    ],
)
def test_date_spellings_give_the_same_times(read, spelling):
    offsets_s = [0, 1.5, 43_262.25, 86_400 * 30]
    start = datetime(2024, 1, 12, 23, 59, 59)  # The first row alone could be 1 December.
    times = [(start + timedelta(seconds=offset)).strftime(spelling) for offset in offsets_s]
    assert arrivals(read(timed(*times))) == offsets_s


def test_time_zones_are_applied(read):
    content = timed(
        "2024-03-10T12:00:00Z",
        "2024-03-10 13:00:01+01:00",
        "2024-03-10 12:00:02 UTC",
        "2024-03-10 08:00:03 EDT",
        "Sun Mar 10 2024 14:00:04 GMT+0200 (Eastern European Standard Time)",
        "10 Mar 2024 17:30:05 +05:30",
    )
    assert arrivals(read(content)) == [0, 1, 2, 3, 4, 5]


def test_a_date_column_joins_a_time_column(read):
    content = "Date,Time,input_len,output_len\n2024-01-01,23:59:59,1,1\n2024-01-02,00:00:01,1,1"
    assert arrivals(read(content)) == [0, 2]


def test_the_date_order_is_asked_for_only_where_it_matters(read):
    assert arrivals(read(timed("01/02/2024 10:00", "01/02/2024 10:01"))) == [0, 60]
    content = timed("01/02/2024 10:00", "02/02/2024 10:00")
    with pytest.raises(UserError, match=r"line 2: the date '01/02/2024' .* --date-order"):
        read(content)
    assert arrivals(read(content, date_order="dmy")) == [0, 86_400]
    assert arrivals(read(content, date_order="mdy")) == [0, 31 * 86_400]


def test_the_decimal_mark_is_asked_for_where_nothing_shows_it(read):
    content = timed(0, "1.234").replace(",", ";")
    with pytest.raises(UserError, match=r"line 3: '1\.234' .* --decimal-mark"):
        read(content)
    assert arrivals(read(content, decimal_mark="point")) == [0, 1.234]
    assert arrivals(read(content, decimal_mark="comma")) == [0, 1234]


def test_missing_values_are_skipped_and_counted(read):
    trace = read(VIDUR + "70,,1\n71,NaN,1\n,1,1\n")
    assert (triples(trace.requests), trace.skipped_rows) == (EXPECTED, 3)
    assert trace.notes[0] == "skipped 2 rows with no prompt length (the first is line 5)"


def test_a_last_json_line_may_be_cut_short(read):
    assert read(RECORD + RECORD[:20]).skipped_rows == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "trace: no data"),
        (VIDUR_HEADER, "trace: no usable requests"),
        ("A title\na,b\n1,2\n", "line 2: no prompt or output length among 'a', 'b'"),
        ("input_len,output_len,Output Len\n1,2,3", "line 1: two columns are named"),
        (VIDUR + "\n9,many,1", "line 6: the prompt length 'many' is not a whole number"),
        (VIDUR + "9,1,-1", "line 5: the output length '-1' is not"),
        (VIDUR + "9,1.5,1", "line 5: the prompt length '1.5' is not"),
        (VIDUR + "9,1,10000001", "line 5: .* over the limit of 10,000,000 tokens"),
        (VIDUR + "9,1," + "9" * 5000, "line 5: the output length"),
        (VIDUR + "inf,1,1", "line 5: the time 'inf' is neither"),
        (VIDUR + "1e99,1,1", "line 5: .* out of range"),
        (VIDUR + "9,5,1,1", "line 5: expected 3 cells as in the header, found 4"),
        (VIDUR + "9,1\n9,1,1", "line 5: expected 3 cells as in the header, found 2"),
        (VIDUR + '9,"1,1\n9,1,1', "line 5: a quotation mark"),
        (VIDUR + "9,\x1b[2J,1", r"line 5: the prompt length '\\x1b"),
        (timed("0.5", "1,5"), "line 3: '1,5' does not fit the decimal mark"),
        (timed("2024-02-30 10:00:00"), "line 2: .* valid date"),
        (timed("2024-01-01 10:00Z", "2024-01-01 11:00"), "line 3: .* without a time zone"),
        (timed("13/01/2024 10:00", "01/13/2024 10:00"), "line 3: .* not in dmy order"),
        (timed("2024-01-01 10:00:00 1:" + "9" * 30), "line 2: .* valid date"),
        (timed("17:04.0"), "line 2: .* spreadsheet"),
        ("TIMESTAMP,ContextTokens,GeneratedTokens\n45246.76,1,1", "--time-unit day"),
        (RECORD + "{oops\n" + RECORD, "line 2: not valid JSON"),
        (RECORD + "{oops}\n", "line 2: not valid JSON"),
        ("{oops\n" + RECORD, "line 1: not valid JSON"),
        (f"[\n{RECORD.strip()},\n{{oops}},\n{RECORD}]", "line 3: not valid JSON"),
        (RECORD.replace("1}", "true}"), "line 1: the output length 'True'"),
        (json_lines({"messages": "hi", "output_tokens": 1}), "line 1: messages is not a list"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_wrong_file_names_the_line_and_the_cause(read, content, message):
    with pytest.raises(UserError, match=message):
        read(content)


PIECES = [*'0123456789 ,.;:/-+"\n\t{}[]eTZ²\0', "2024", "12:30", "Jan", "PM", "UTC", "99999"]


@settings(max_examples=300, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from(["", VIDUR_HEADER, SEMICOLONS, RECORD]),
    st.lists(st.sampled_from(PIECES), max_size=14).map("".join),
)
def test_any_text_is_read_or_refused_without_a_crash(read, start, text):
    for content in (start + text, timed(text)):
        try:
            assert read(content).requests[0].arrival_s == 0
        except UserError as error:
            assert "trace" in str(error)
