"""The keys that a worker holds in memory for a database outage."""

from tests.support.databases import only_sqlite
from turnwire.engine.users.keys import Keys


@only_sqlite
def test_a_key_is_forgotten_once_it_is_neither_presented_nor_kept(db):
    keys = Keys(db)
    passing, kept = keys.create("passing"), keys.create("kept")
    needed = [key for key in keys.all() if key.name == "kept"]
    keys.identify(passing)

    keys.remember(needed)
    assert [keys.recall(secret).user for secret in (passing, kept)] == ["passing", "kept"]

    keys.remember(needed)
    assert (keys.recall(passing), keys.recall(kept).user) == (None, "kept")
