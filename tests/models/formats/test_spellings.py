"""Drawn models, written in every notation with random spelling, and read back. See benchmarks/spellings.py."""

import pytest
import spellings


@pytest.mark.parametrize("first", range(len(spellings.NOTATIONS)))
def test_a_drawn_model_is_read_back(first):
    for seed in range(first, 300, len(spellings.NOTATIONS)):
        _, verdict, story = spellings.audit(seed)
        assert verdict == "right", f"seed {seed}\n{story}"


def test_the_audit_sees_a_reader_that_takes_a_plus_for_a_minus(monkeypatch):
    monkeypatch.setitem(spellings.READERS, ".tex", lambda text: {"equations": text.replace(" + ", " - ")})
    assert spellings.audit(1)[1] == "misread"
