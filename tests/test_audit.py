"""A short run of the audit in `benchmarks/`: random models against SciPy."""

import pytest
from audit import audit


@pytest.mark.parametrize(("seed", "check"), [(3, "regimes"), (4, "disguise"), (11, "thresholds"), (12, "disguise")])
def test_a_random_model_agrees_with_scipy(seed, check):
    counts, findings = audit(seed, side=3, checks=["outcomes", "reproduction", check])
    assert findings == [] and counts["cells"] == 9 and counts["R0"] >= 1
