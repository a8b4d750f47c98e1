"""Messages in their three styles, and notices as values."""

import ast
import datetime
import json
import pickle
import shlex

import numpy as np
import pytest

import jaxapc
from jaxapc.base.messages import Message, Style, joined, mention, message_of, remedy, worded_as
from jaxapc.base.notices import Notice, about, across_strata, distinct, notices_as_json, notices_from_json, uncoded


@pytest.mark.parametrize(
    ("message", "flags", "keywords", "keys"),
    [
        (
            Message("Give {--time-unit days}, or leave out {--at}."),
            "Give --time-unit days, or leave out --at.",
            'Give time_unit="days", or leave out `at`.',
            "Give time_unit = \"days\", or leave out 'at'.",
        ),
        (
            Message("{advice}", advice=remedy(where=["a > 1", "b"], truncation=np.int64(500), figures=False)),
            "--where 'a > 1' --where b --truncation 500 --no-figures",
            'where=["a > 1", "b"], truncation=500, figures=False',
            'where = ["a > 1", "b"], truncation = 500, figures = false',
        ),
        (
            Message("{advice} in place of {--weight}", advice=remedy(survey_weight="w", weight=None)),
            "--survey-weight w in place of --weight",
            'survey_weight="w" in place of `weight`',
            "survey_weight = \"w\" in place of 'weight'",
        ),
        (
            joined(["A {label} --by.", Message("{label!r} in {option}", label="{--by} --by", option=mention("by"))]),
            "A {label} --by. '{--by} --by' in --by",
            "A {label} --by. '{--by} --by' in `by`",
            "A {label} --by. '{--by} --by' in 'by'",
        ),
    ],
)
def test_options_are_written_in_each_style_and_the_data_never_is(message, flags, keywords, keys):
    assert [message.text(style) for style in Style] == [flags, keywords, keys]


def test_the_forms_of_a_fact():
    message = Message(
        "{n:# event}, {one:# row}, {n:number}, {share:.1%}; {levels:quoted list 2} {levels:is|are} {label!r}",
        n=np.float64(1204), one=1, share=0.256, levels=iter("abc"), label=np.str_("x"),
    )  # fmt: skip
    assert str(message) == "1,204 events, 1 row, 1,204, 25.6%; 'a', 'b' and 1 more are 'x'"


@pytest.mark.parametrize("value", ["race != 'it''s'", '`a b` == "x"', "path == 'c:\\'", "år > 1"])
def test_advice_is_the_same_value_in_the_shell_and_in_python(value):
    assert shlex.split(remedy(where=value).text(Style.FLAGS)) == ["--where", value]
    assert ast.literal_eval(remedy(where=value).text(Style.KEYWORDS).removeprefix("where=")) == value


def test_an_error_leaves_with_a_plain_string():
    inner = jaxapc.OptionError(Message("Give {--by}."))
    with pytest.raises(jaxapc.DataError) as raised, worded_as(Style.KEYWORDS):
        raise jaxapc.DataError(Message("a.csv: {reason}", reason=message_of(inner)))
    assert raised.value.args == ("a.csv: Give `by`.",)


def holding(value, rows=2):
    advice = Message("Add {advice} for {rows:# row}.", advice=remedy(missing=f"age={value}"), rows=np.int64(rows))
    return Notice("possible-missing-code", "It holds {value}. {cure}", value=value, cure=advice)


def test_a_notice_is_a_value():
    notice = holding(99)
    assert (notice.facts, notice.remedies) == ({"value": 99, "rows": 2}, [{"missing": "age=99"}])
    assert notice == holding(99) != holding(98) and len({notice, holding(99)}) == 1
    assert repr(notice) == f"Notice(code='possible-missing-code', message={str(notice)!r})"
    notice.facts.clear(), notice.remedies[0].clear(), about([notice], file="a.csv")
    assert notice == holding(99) == pickle.loads(pickle.dumps(notice))
    with pytest.raises(AttributeError):
        notice.code = "other"


def test_facts_are_strict_json_and_come_back_equal():
    notice = Notice("a", "{day}", day=datetime.date(2001, 2, 3), ends=(np.float32(1), np.inf), counts={1: np.arange(2)})
    assert notice.facts == {"day": "2001-02-03", "ends": [1, None], "counts": {"1": [0, 1]}}
    stored = json.loads(json.dumps(notices_as_json([notice, holding(99)]), allow_nan=False))
    assert notices_from_json(stored) == (notice, holding(99))


def test_a_warning_of_an_earlier_release_gives_way_to_its_twin():
    assert distinct([uncoded(str(holding(99))), holding(98), holding(99)]) == (holding(99), holding(98))


def test_three_strata_keep_their_own_notices_and_four_share_one():
    strata = [(f"county {i}", [holding(90 + i, rows=i)]) for i in range(1, 8)]
    assert [notice.facts["stratum"] for notice in across_strata(strata[:3])] == ["county 1", "county 2", "county 3"]
    assert len(across_strata(strata[:4])) == 1

    other = Notice("possible-missing-code", "In other words.")
    merged, apart = across_strata(pickle.loads(pickle.dumps([*strata, ("county 8", [other])])))
    assert merged.message == (
        "county 1: It holds 91. Add --missing age=91 for 1 row. 7 strata have a warning of this kind: county 1; "
        "county 2; county 3; county 4; county 5 and 2 more."
    )
    assert merged.facts["strata"][6] == {
        "stratum": "county 7",
        "value": 97,
        "rows": 7,
        "remedies": [{"missing": "age=97"}],
    }
    assert apart.message == "county 8: In other words."
