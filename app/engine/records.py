"""The stored records that the engine hands to blueprints, which import nothing from the store."""

from ..store.approvals import Response
from ..store.sessions import Session
from ..store.turns import Outcome, StoredTurn

__all__ = ["Outcome", "Response", "Session", "StoredTurn"]
