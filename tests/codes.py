"""Expect a warning or a refusal by the code of its finding."""

from contextlib import contextmanager

import pytest

import cascadekit as ck


@contextmanager
def warns(code, category=ck.CascadeWarning, match=None):
    """Expect warnings of this code alone."""
    with pytest.warns(category, match=match) as caught:
        yield
    assert {warning.message.code for warning in caught} == {code}


@contextmanager
def refuses(code, category=ck.CascadeError, match=None):
    with pytest.raises(category, match=match) as caught:
        yield
    assert caught.value.code == code


def codes(design, severity):
    return [finding.code for finding in design.findings if finding.severity == severity]
