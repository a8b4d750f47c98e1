"""What the reader of a result should know, as a value with a stable code."""

from collections.abc import Mapping
from typing import Any

from jaxapc.base.messages import Mention, Message


class Notice:
    """A warning, with its `code`, its `message`, the `facts` in that, and its `remedies` as options."""

    def __init__(self, code: str, template: str, /, **facts: Any) -> None:
        """The template and its facts are those of a `Message`. Codes are listed in notices.toml."""
        self.code = code
        self.wording = Message(template, **facts)

    @property
    def message(self) -> str:
        return str(self.wording)

    @property
    def facts(self) -> Mapping[str, Any]:
        return {name: value for name, value in self.wording.facts.items() if not isinstance(value, Mention | Message)}

    @property
    def remedies(self) -> list[Mapping[str, Any]]:
        return [part.options for part in self.wording.parts if isinstance(part, Mention) and part.is_remedy]

    def __str__(self) -> str:
        return self.message
