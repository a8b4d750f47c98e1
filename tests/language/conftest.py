import ast
import re
import shlex

import pytest

import jaxapc


@pytest.fixture
def saved(tmp_path):
    """Write rows given as "a,b; 1,2" to a CSV file."""

    def save(text, name="t.csv"):
        (tmp_path / name).write_text("\n".join(line.strip() for line in text.split(";")) + "\n", encoding="utf-8")
        return tmp_path / name

    return save


@pytest.fixture
def counts():
    """The cells as tuples."""
    return lambda *source, **options: [
        tuple(r.values()) for r in jaxapc.aggregate(*source, **options).table.to_pylist()
    ]


@pytest.fixture
def advised():
    """The keywords that a message's first piece of advice stands for, read as a shell or Python would."""

    def keywords(message, flag):
        if flag not in message:
            name = flag[2:].replace("-", "_")
            return {name: ast.literal_eval(re.search(rf'\b{name}=("(\\.|[^"])*")', message)[1])}
        words = shlex.shlex(message[message.index(f"{flag} ") :], posix=True)
        words.whitespace_split = True
        return {next(words)[2:].replace("-", "_"): next(words).removesuffix(".").removesuffix(",")}

    return keywords
