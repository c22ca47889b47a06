"""Expecting a warning by its class, code and subject, and never by its wording."""

from contextlib import contextmanager
from unittest.mock import ANY

import pytest


@contextmanager
def warns_of(category, code, subject=ANY):
    """Require a warning of this class, code and subject. Other classes are issued again."""
    with pytest.warns(category) as caught:
        yield caught
    ours = [each.message for each in caught if isinstance(each.message, category)]
    assert (code, subject) in [(warning.code, warning.subject) for warning in ours]
