"""Deletes sessions on the gateway, as far as its HTTP endpoints allow."""

import threading
from collections.abc import Sequence

from ..contract import AgentError
from ..interruptible import Cancelled
from ..reading.json_values import first_text
from ..turn import Cancel
from ..upstream.response import UpstreamError
from .gateway import Gateway

SESSION_SECONDS = 60


def erase(gateway: Gateway, keys: Sequence[str]) -> None:
    """Delete what can be deleted. Then an `AgentError` gives the commands for whatever is left."""
    archived, failed, reason = [], [], ""
    for position, key in enumerate(keys):
        timer = threading.Timer(SESSION_SECONDS, (cancel := Cancel()).request)
        timer.start()
        try:
            if gateway.may_have(key, cancel) and _delete(gateway, key, cancel):
                archived.append(key)
        except UpstreamError as error:
            failed.append(key)
            reason = gateway.describe(error)
        except Cancelled:
            failed += keys[position:]
            reason = gateway.describe(UpstreamError(f"did not answer within {SESSION_SECONDS} seconds"))
            break
        finally:
            timer.cancel()
    if failed:
        raise AgentError(
            f"{reason.rstrip('.')}. On its host, run `openclaw sessions delete {' '.join(failed)} --yes`. "
            + _about_archives([*archived, *failed])
        )
    if archived:
        raise AgentError(f"The OpenClaw gateway has deleted the sessions. {_about_archives(archived)}")


def _delete(gateway: Gateway, key: str, cancel: Cancel) -> bool:
    """True if the gateway has kept an archive."""
    agent = key.split(":")[1]
    # A deletion needs the session's id, which only the list gives. Sessions that were put away are apart.
    for put_away in False, True:
        rows = gateway.invoke(agent, "sessions_list", {"search": key, "archived": put_away}, cancel)
        for row in rows.get("sessions") or ():
            if first_text(row, "key").lower() == key.lower():
                request = {"action": "delete", "sessionKey": key, "expectedSessionId": row.get("sessionId")}
                result = gateway.invoke(agent, "sessions", request, cancel)
                if not result.get("deleted"):
                    raise UpstreamError(f"did not delete {key}")
                return bool(result.get("archived"))
    raise UpstreamError(f"does not list {key} to its tools")


def _about_archives(keys: Sequence[str]) -> str:
    """Neither `openclaw sessions cleanup` nor `resetArchiveRetention` removes these archives."""
    rows = "FROM session_transcript_archives WHERE session_key IN ({})".format(
        ", ".join(f"'{key.lower()}'" for key in keys)
    )
    # The search index keeps the words of deleted rows until it is merged.
    merge = "INSERT INTO session_transcript_fts(session_transcript_fts) VALUES('optimize')"
    return (
        "It keeps an archive of each deleted transcript, and has no command that removes one. Stop it, and "
        "run this, with SQLite 3.43 or later, in the folder of each of its agents, ~/.openclaw/agents/NAME: "
        f'`sqlite3 agent/openclaw-agent.sqlite "SELECT archive_name {rows}; DELETE {rows}; {merge}; VACUUM" '
        "| xargs -I{} rm -f sessions/{}`. If its memory plug-in is on, also run `openclaw memory forget "
        "--agent NAME --session KEY` for each. Then erase again."
    )
