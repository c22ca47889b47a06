"""A check on the warnings that a block of code issues."""

from contextlib import contextmanager

import pytest


@contextmanager
def warns_of(category, code, subject):
    """Require a warning of this class, code and subject. Other classes are issued again."""
    with pytest.warns(category) as caught:
        yield caught
    assert (code, subject) in [(each.message.code, each.message.subject) for each in caught]
