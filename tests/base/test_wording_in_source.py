"""Walk the source: codes match their catalogue, templates are whole, and no message spells out a flag."""

import ast
import re

import pytest

from jaxapc.base.messages import FIELD, written_mention
from jaxapc.base.notices import catalogue
from jaxapc.cli.commands import COMMANDS
from jaxapc.language.options import options_of
from tests.helpers import ROOT

# Only the command line, a report or the account of the rows shows the text of these.
IN_FLAGS = re.compile(r"cli/.*|.*(narrative|figures)\.py|base/messages\.py|engine/cells/rows\.py")
OLD_FORMAT = ("models/equations.py", "--compare")  # a name in version 2 of saved results
SHELL_COMMAND = re.compile(r"jaxapc [a-z]+( (--[a-z-]+|[A-Z]+))+")

PACKAGE = ROOT / "jaxapc"
TREES = {path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py")}
OPTIONS = [option for command in COMMANDS.values() for option in options_of(command.options)]


def calls(*names):
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in names:
                yield f"{path}:{node.lineno}", node


def is_option(name, value=None):
    own = [option for option in OPTIONS if option.name == name]
    return any(value is None or not option.choices or value in option.choices for option in own)


def test_the_catalogue_holds_the_codes_that_are_used_and_no_others():
    listed = [code for section in catalogue().values() for code in section]
    assert [place for place, call in calls("Notice") if not isinstance(call.args[0], ast.Constant)] == []
    assert {call.args[0].value for _, call in calls("Notice")} == set(listed)
    assert len(listed) == len(set(listed))


def test_codes_are_in_kebab_case_and_have_a_sentence():
    for section in catalogue().values():
        for code, meaning in section.items():
            assert re.fullmatch(r"[a-z]+(-[a-z]+)*", code) and re.fullmatch(r"[A-Z].*\.", meaning), code


def faults_of(call):
    template = call.args[-1]
    if not isinstance(template, ast.Constant):
        yield "the template is no constant"
        return
    if set("{}") & set(FIELD.sub("", template.value)):
        yield "a brace is unmatched"
    for field in FIELD.findall(template.value):
        if field.startswith("--"):
            ((name, value),) = written_mention(field).options.items()
            if not is_option(name, value):
                yield f"no command takes {field}"
        elif re.split("[:!]", field)[0] not in {keyword.arg for keyword in call.keywords}:
            yield f"{field} is not given"


def test_templates_are_constants_whose_fields_and_options_exist():
    written = [(place, call) for place, call in calls("Notice", "Message") if all(each.arg for each in call.keywords)]
    passed_on = [place.partition(":")[0] for place, call in calls("Notice", "Message") if (place, call) not in written]
    assert passed_on == ["base/notices.py"]  # where a notice makes its message
    assert [(place, fault) for place, call in written for fault in faults_of(call)] == []


@pytest.mark.parametrize(
    "source", ['Message(f"{x}")', 'Message("{x:list}", y=1)', 'Message("{--bye}")', 'Message("{--device abacus}")']
)
def test_a_faulty_template_is_seen(source):
    assert list(faults_of(ast.parse(source, mode="eval").body))


def test_remedies_and_mentions_name_options_that_exist():
    named = [(place, keyword.arg) for place, call in calls("remedy") for keyword in call.keywords if keyword.arg]
    named += [(place, call.args[0].value) for place, call in calls("mention") if isinstance(call.args[0], ast.Constant)]
    assert named and [(place, name) for place, name in named if not is_option(name)] == []


def texts(node):
    """The strings in some code, without docstrings, the help of options and the fields of templates."""
    is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    is_help = isinstance(node, ast.Subscript) and getattr(node.value, "id", None) == "Annotated"
    if is_docstring or is_help:
        return
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.lineno, node.value
    is_template = isinstance(node, ast.Call) and getattr(node.func, "id", None) in ("Message", "Notice")
    for child in ast.iter_child_nodes(node):
        for line, text in texts(child):
            yield line, FIELD.sub("", text) if is_template and child in node.args else text


def bare_flags(tree):
    return [
        (line, text)
        for line, text in texts(tree)
        if re.search(r"(?<![\w-])--(?!no-)[a-z]", SHELL_COMMAND.sub("", text))
    ]


def test_no_error_or_notice_spells_out_a_flag():
    checked = [path for path in TREES if not IN_FLAGS.fullmatch(path)]
    assert [
        (path, *found) for path in checked for found in bare_flags(TREES[path]) if (path, found[1]) != OLD_FORMAT
    ] == []


@pytest.mark.parametrize(
    ("source", "is_bare"),
    [
        ('raise OptionError(f"Give --by {x}.")', True),
        ('raise OptionError("Give {--by}.")', True),
        ('Notice("a", "Give {--by} or --each.")', True),
        ('Message("Give {--by}, or run jaxapc convert FILE --table.")', False),
    ],
)
def test_a_bare_flag_is_seen(source, is_bare):
    assert bool(bare_flags(ast.parse(source))) == is_bare
