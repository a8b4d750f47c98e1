"""What the reader of a result should know, as a value with a stable code."""

import copy
import functools
import math
import tomllib
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from jaxapc.base.messages import Mention, Message, Style
from jaxapc.errors import JaxapcWarning, OptionError, suggestion

_MOST_APART = 3  # strata whose like notices are each given in full
_MOST_NAMED = 5  # strata that a merged notice names. Its facts hold them all.
_held: ContextVar["list[Notice] | None"] = ContextVar("jaxapc_held_notices", default=None)


class Notice:
    """A notice is a warning with its `code`, its `message`, the `facts` in that, and its `remedies` as options."""

    __module__ = "jaxapc"

    def __init__(self, code: str, template: str, /, **facts: Any) -> None:
        """Make a notice from a template and facts, as for a `Message`. Codes are listed in notices.toml."""
        self._code = code
        self._wording = Message(template, **facts)
        self._facts = _facts_of(self._wording)
        self._style: Style | None = None  # set where the options are a study file's, whoever reads the notice

    @property
    def code(self) -> str:
        """The code names the kind of notice, as `ignore` takes it. It never changes, though the wording may."""
        return self._code

    @property
    def message(self) -> str:
        """The message is the notice's text, as `warnings` holds it."""
        return text_of(self, Style.FLAGS)

    @property
    def facts(self) -> dict[str, Any]:
        """The facts are the columns, levels and numbers that the message is about, by name."""
        return copy.deepcopy(self._facts)

    @property
    def remedies(self) -> list[dict[str, Any]]:
        """The remedies are the keywords that the message advises, with one dict for each alternative."""
        advised = [part for part in self._wording.parts if isinstance(part, Mention) and part.is_remedy]
        return [_plain(part.options) for part in advised]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Notice) and _stored(self) == _stored(other)

    def __hash__(self) -> int:
        return hash((self.code, self.message))

    def __str__(self) -> str:
        return self.message

    def __repr__(self) -> str:
        return f"Notice(code={self.code!r}, message={self.message!r})"

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the saved form, and the templates by which notices from Dask's workers are merged."""
        return _stored(self) | {"templates": self._wording.templates, "style": self._style and self._style.name}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        self._code, self._facts = state["code"], state["facts"]
        self._style = Style[state["style"]] if state.get("style") else None
        self._wording = Message("")
        self._wording.templates = list(state.get("templates", [state["message"]]))
        self._wording.parts = [
            part if isinstance(part, str) else Mention(part["options"], part["is_remedy"]) for part in state["parts"]
        ]


def _plain(value: Any) -> Any:
    """Return a value as JSON holds it, which has no tuples, dates or infinities."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    is_record = hasattr(value, "_fields")  # a named tuple, such as a member of a zip, is known by its text
    if isinstance(value, Collection) and not is_record:
        return [_plain(item) for item in value]
    return str(value)


def _facts_of(message: Message) -> dict[str, Any]:
    """Gather the facts of a message and of those inside it. Where two share a name, the outer one stands."""
    own, inner = {}, dict[str, Any]()
    for name, value in message.facts.items():
        if isinstance(value, Message):
            inner |= _facts_of(value)
        elif not isinstance(value, Mention):
            own[name] = _plain(value)
    return inner | own


def text_of(notice: Notice, style: Style) -> str:
    return notice._wording.text(notice._style or style)


def wording_of(notice: Notice) -> Message:
    """Return what a notice says, for use inside an error."""
    return notice._wording


def _amended(notice: Notice, before: str, after: str, facts: Mapping[str, Any]) -> Notice:
    amended = copy.copy(notice)
    amended._wording.parts = [before, *notice._wording.parts, after]
    amended._facts = notice._facts | _plain(facts)
    return amended


def about(notices: Iterable[Notice], **subject: object) -> list[Notice]:
    """Say what some notices concern. `about(notices, file="a.csv")` puts "a.csv: " before each, and adds that fact."""
    (name,) = subject.values()
    return [_amended(notice, f"{name}: ", "", subject) for notice in notices]


def recounted(notice: Notice, fact: str, count: int) -> Notice:
    """Word a newly made notice again, with another value for one of its facts."""
    return type(notice)(notice.code, notice._wording.templates[0], **notice._wording.facts | {fact: count})


def in_study(notice: Notice) -> Notice:
    """Return a notice whose options are always written as a study file's keys."""
    keyed = copy.copy(notice)
    keyed._style = Style.KEYS
    return keyed


def across_strata(found: Iterable[tuple[str, Sequence[Notice]]]) -> list[Notice]:
    """Put each stratum's name on its notices, and make one of those that many strata have alike."""
    named = [(stratum, notice) for stratum, notices in found for notice in notices]
    alike: dict[tuple[str, ...], list[tuple[str, Notice]]] = {}
    for stratum, notice in named:
        alike.setdefault(_likeness(notice), []).append((stratum, notice))
    common = {key for key, group in alike.items() if len({stratum for stratum, _ in group}) > _MOST_APART}
    gathered = []
    for stratum, notice in named:
        key = _likeness(notice)
        if key not in common:
            gathered += about([notice], stratum=stratum) if stratum else [notice]
        elif key in alike:
            gathered.append(_merged(alike.pop(key)))
    return gathered


def _likeness(notice: Notice) -> tuple[str, ...]:
    return notice.code, *notice._wording.templates


def _merged(group: Sequence[tuple[str, Notice]]) -> Notice:
    strata = list(dict.fromkeys(stratum for stratum, _ in group))
    names = "; ".join(strata[:_MOST_NAMED])  # a stratum's own name may hold commas
    if len(strata) > _MOST_NAMED:
        names += f" and {len(strata) - _MOST_NAMED:,} more"
    every = [{**notice._facts, "stratum": stratum, "remedies": notice.remedies} for stratum, notice in group]
    stratum, first = group[0]
    ending = f" {len(strata):,} strata have a warning of this kind: {names}."
    return _amended(first, f"{stratum}: ", ending, {"stratum": stratum, "strata": every})


def issue(notices: Iterable[Notice], stacklevel: int = 2) -> None:
    """Issue notices as Python's warnings, unless they are being held back."""
    for notice in notices:
        if (held := _held.get()) is not None:
            held.append(notice)
            continue
        warning = JaxapcWarning(text_of(notice, Style.KEYWORDS))
        warning.code, warning.notice = notice.code, notice
        warnings.warn(warning, stacklevel=stacklevel + 1)


@contextmanager
def held_back() -> Iterator[list[Notice]]:
    """Gather what is issued within the block: the notices that belong to no result, such as that about a font."""
    held: list[Notice] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def uncoded(text: str) -> Notice:
    """Wrap a warning that an earlier release saved, which is only text."""
    notice = Notice("earlier-release", "{text}", text=text)
    notice._wording.templates = [text]
    return notice


def distinct(notices: Iterable[Notice]) -> tuple[Notice, ...]:
    """Give each message once. One that an earlier release saved gives way to the same with its code."""
    found: dict[str, Notice] = {}
    for notice in notices:
        earlier = found.setdefault(notice.message, notice)
        if earlier.code == "earlier-release":
            found[notice.message] = notice
    return tuple(found.values())


def _stored(notice: Notice) -> dict[str, Any]:
    parts: list[Any] = []
    for part in notice._wording.parts:
        if isinstance(part, Mention):
            parts.append({"options": _plain(part.options), "is_remedy": part.is_remedy})
        elif parts and isinstance(parts[-1], str):
            parts[-1] += part
        elif part:
            parts.append(part)
    return {"code": notice.code, "message": notice.message, "facts": notice._facts, "parts": parts}


def notices_as_json(notices: Collection[Notice]) -> dict[str, Any]:
    """Return the keys under which a saved file holds its notices. Earlier releases read only "warnings"."""
    return {"warnings": [notice.message for notice in notices], "notices": [_stored(notice) for notice in notices]}


def notices_from_json(stored: Mapping[str, Any]) -> tuple[Notice, ...]:
    """Read the notices of a saved file, whichever release wrote it."""
    if "notices" not in stored:
        return tuple(map(uncoded, stored["warnings"]))
    notices = []
    for state in stored["notices"]:
        notice = Notice.__new__(Notice)
        notice.__setstate__(state)
        notices.append(notice)
    return tuple(notices)


@functools.cache
def catalogue() -> dict[str, dict[str, str]]:
    """Return the meaning of every code, under its heading."""
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


def check_codes(codes: Iterable[str]) -> None:
    known = [code for section in catalogue().values() for code in section]
    for code in codes:
        if code not in known:
            hint = suggestion(code, known)
            raise OptionError(
                Message("{--ignore} names {code!r}, which is no warning's code. {hint}", code=code, hint=hint)
            )
