import pytest
from public.surface import PARTS, listed, present


@pytest.mark.parametrize("part", PARTS)
def test_what_is_public_is_what_is_listed(part):
    if part.__name__ in ("commands", "node", "scan_node"):
        pytest.importorskip("rclpy")
    now, promised = present(part), listed(part)
    assert sorted(promised - now) == [], "users rely on these, and they are gone or changed"
    assert sorted(now - promised) == [], "if these are meant to be public, run `python test/public/surface.py`"
