"""Expecting a reader's warning by its code and subject."""

from contextlib import contextmanager

import pytest

from iuq_gp.errors import IUQWarning


@contextmanager
def warns(code, subject, *facts):
    """Expect just this warning. The `facts`, such as row numbers, must be in its finding."""
    with pytest.warns(IUQWarning) as caught:
        yield
    (warning,) = {record.message for record in caught}
    assert (warning.code, warning.subject) == (code, subject)
    assert all(fact in warning.finding for fact in facts)
    assert warning.remedy
