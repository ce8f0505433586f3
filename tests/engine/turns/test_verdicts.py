"""What each execution mode decides by itself, as docs/runtimes.md tells it."""

import pytest

from turnwire.adapters import Permission
from turnwire.adapters.turn import MODES
from turnwire.engine.turns.approvals import verdict

FATES = {True: "runs", None: "asks", False: "refused"}


@pytest.mark.parametrize(
    ("kind", "patterns", "fates"),
    [
        ("read", ["notes.md", "."], "runs runs runs runs"),
        ("read", ["notes.md", "../notes.md"], "asks asks asks runs"),
        ("read", ["link/notes.md"], "asks asks asks runs"),
        ("edit", ["new/notes.md"], "refused asks runs runs"),
        ("edit", ["notes.md", "link/notes.md"], "refused asks asks runs"),
        ("edit", ["~/notes.md"], "refused asks asks runs"),
        ("edit", ["a\0b"], "refused asks asks runs"),
        ("edit", [], "refused asks asks runs"),
        ("command", ["make"], "refused asks asks runs"),
        ("other", [".git/config"], "refused asks asks runs"),
    ],
)
def test_a_mode_judges_a_call_by_its_kind_and_where_its_paths_lead(tmp_path, kind, patterns, fates):
    (tmp_path / "link").symlink_to(tmp_path.parent)
    permission = Permission("id", "tool", kind, patterns, {})

    assert [FATES[verdict(mode, permission, tmp_path)] for mode in MODES] == fates.split()
