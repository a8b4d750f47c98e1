"""Write docs/reference.md from the declarations of the options, the tables and the public names."""

import dataclasses
import inspect
from pathlib import Path

import jaxapc
from jaxapc import kernels
from jaxapc.base.notices import catalogue
from jaxapc.cli.commands import COMMANDS
from jaxapc.cli.parser import FORMAT_HELP, STRICT_HELP, flag_of, help_of, parser_for, shared_heading
from jaxapc.language.options import options_of
from jaxapc.study.analyses import RESULTS

PAGE = Path(__file__).parents[2] / "docs" / "reference.md"
FUNCTIONS = {
    "regress": "fit_regression",
    "apc": "fit_apc",
    "hazard": "fit_hazard",
    "cdd": "fit_cdd",
    "run": "run_study",
}
INTRODUCTION = """\
<!-- Written by `make reference` from the declarations in the code. Edit those, and not this page. -->
# Reference

Every flag is also a keyword of the command's function and a key of a [study file](studies.md): `--time-unit days` is
`time_unit="days"`, and `--no-figures` is `figures=False`. A repeatable flag takes a list there. [Counting](counting.md)
says how to write a VARIABLE, an EVENT and a CONDITION."""


def table(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)


def first_paragraph(thing):
    return " ".join(inspect.getdoc(thing).split("\n\n")[0].split())


def option_row(option):
    if not option.kind.placeholder:
        return f"`{option.name}=`", f"{option.help} Only in Python."
    if option.positional:
        return f"`{option.kind.placeholder}`", help_of(option)
    written = flag_of(option) if isinstance(option.default, bool) else f"{option.flag} {option.kind.placeholder}"
    return f"`{written}`", f"Required. {help_of(option)}" if option.default is dataclasses.MISSING else help_of(option)


def command_section(name, shared):
    """Adds the options that the command shares with others to `shared`, under their headings."""
    declaration, own, headings = COMMANDS[name].options, [], {}
    for option in options_of(declaration):
        if option.positional or not (heading := shared_heading(declaration, option)):
            own.append(option_row(option))
        else:
            shared.setdefault(heading, {})[option.name] = option_row(option)
            headings[heading] = f"[{heading}](#{heading})"
    usage = parser_for(name, declaration, False).format_usage().removeprefix("usage: ").strip()
    function = FUNCTIONS.get(name, name)
    yield f"## {name}"
    yield f"`{usage}`, or in Python `jaxapc.{function}`." if function in jaxapc.__all__ else f"`{usage}`"
    yield inspect.getdoc(declaration)
    if name in ("inspect", "aggregate"):
        own.append(("`--format text|csv`", FORMAT_HELP))
    yield table(["Option", "Meaning"], own)
    if headings:
        yield f"It also takes the options for {', '.join(headings.values())}."
    if name in RESULTS:
        layouts = RESULTS[name]._layouts.items()
        yield f"It returns `{RESULTS[name].__name__}`. Each table starts with the columns of its stratum, if any."
        rows = [(f"`{key}`", each.about[0].upper() + each.about[1:], ", ".join(each.fields())) for key, each in layouts]
        yield table(["Table", "Holds", "Columns"], rows)


def notice_sections():
    yield "## Warning codes"
    yield "`--ignore` takes these codes, and each notice has one as its `code`. See [warnings](checks.md)."
    for heading, meanings in catalogue().items():
        if meanings:
            yield table([heading, "Meaning"], [(f"`{code}`", meaning) for code, meaning in sorted(meanings.items())])


def call(name, function):
    parameters = inspect.signature(function).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return f"`{name}{inspect.Signature(plain)}`"


def python_rows():
    yield call("load", jaxapc.load), first_paragraph(jaxapc.load)
    for owner in (
        jaxapc.Cells,
        jaxapc.Result,
        jaxapc.ApcResult,
        jaxapc.RegressResult,
        jaxapc.StudyResult,
        jaxapc.Notice,
    ):
        for name, member in inspect.getmembers(owner):
            is_inherited = (
                owner is not jaxapc.Result and issubclass(owner, jaxapc.Result) and hasattr(jaxapc.Result, name)
            )
            if name.startswith("_") or is_inherited or not inspect.getdoc(member):
                continue
            if inspect.isfunction(member) and member.__module__.startswith("jaxapc"):
                yield call(f"{owner.__name__}.{name}", member), first_paragraph(member)
            elif isinstance(member, property):
                yield f"`{owner.__name__}.{name}`", first_paragraph(member)
    for name in kernels.__all__:
        yield call(f"kernels.{name}", getattr(kernels, name)), first_paragraph(getattr(kernels, name))
    for name in jaxapc.__all__:
        if name.endswith(("Error", "Warning")):
            yield f"`{name}`", first_paragraph(getattr(jaxapc, name))


def page():
    shared = {}
    contents = [(f"[`{name}`](#{name})", first_paragraph(command.options)) for name, command in COMMANDS.items()]
    parts = [INTRODUCTION, table(["Command", "Does"], contents)]
    for name in COMMANDS:
        parts += command_section(name, shared)
    shared["output"]["format"] = "`--format text|csv`", f"{FORMAT_HELP} Only on the command line."
    shared["warnings"]["strict"] = "`--strict`", f"{STRICT_HELP} Only on the command line."
    parts.append("## Shared options")
    for heading, rows in shared.items():
        parts += [f"### {heading.capitalize()}", table(["Option", "Meaning"], rows.values())]
    parts += notice_sections()
    parts += ["## The rest of the Python interface", table(["Name", "Meaning"], python_rows())]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
