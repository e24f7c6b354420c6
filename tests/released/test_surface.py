"""A program written against an earlier release finds every name, argument, flag and config key that it had."""

import json

import pytest

from tests.released.surface import RECORD, command_line, python_names

RELEASED = json.loads(RECORD.read_text())


def accepts_every_call(new, old):
    if old is None or new is None:
        return old is None
    (old_order, _, _), (new_order, _, _) = (text.replace("=", "").partition("*") for text in (old, new))
    old_words, new_words = set(old.split()) - {"*"}, set(new.split()) - {"*"}
    return (
        new_order.split()[: len(old_order.split())] == old_order.split()
        and all(word in new_words or f"{word}=" in new_words for word in old_words)
        and all(word.endswith("=") or word.startswith("*") for word in new_words - old_words)
    )


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        ("a b= * c= d=", True),
        ("a= b= c=", True),
        ("a b=", False),
        ("a b * c=", False),
        ("a * b= c=", False),
        ("a d= b= * c=", False),
        ("a b= * c= d", False),
    ],
)
def test_what_counts_as_a_break(new, accepted):
    assert accepts_every_call(new, "a b= * c=") == accepted


def test_released_names_take_the_calls_that_they_took():
    names = python_names()
    assert not {
        name: (old, names.get(name, "gone"))
        for name, old in RELEASED["python"].items()
        if name not in names or not accepts_every_call(names[name], old)
    }


def test_released_flags_keys_and_configs_remain():
    assert not set(RELEASED["command line"]) - set(command_line())
