"""Embedded without a prefix, Turnwire takes none of its host's paths."""

from tests.support.server import GUNICORN

HOST = """
from flask import Blueprint, Flask, request
from turnwire import Turnwire

app = Flask(__name__)
app.add_url_rule("/openapi.json", "before", lambda: "the host's document")
Turnwire(app)
app.add_url_rule("/sessions", "after", lambda kind: f"the host's {kind}", defaults={"kind": "sessions"})
app.add_url_rule("/api/sessions", "create", lambda: "created", methods=["POST"])
app.add_url_rule("/api/files/<path:name>", "file", lambda name: f"the host's {name}")
app.add_url_rule("/<path:page>", "page", lambda page: "the host's page")

admin = Blueprint("admin", __name__)
admin.before_request(lambda: None if "X-Admin" in request.headers else ("sign in", 401))
admin.add_url_rule("/metrics", "metrics", lambda: "the host's metrics")
app.register_blueprint(admin)
"""


def test_a_hosts_route_wins_whenever_it_was_added_and_keeps_its_guard(serve, tmp_path):
    (tmp_path / "host.py").write_text(HOST)
    server = serve(command=[*GUNICORN[:-1], "host:app"])
    assert server.get("/openapi.json").text == "the host's document"
    assert server.get("/sessions").text == "the host's sessions"
    assert server.get("/metrics").text == "sign in"
    assert server.get("/metrics", headers={"X-Admin": "yes"}).text == "the host's metrics"

    assert server.post("/api/sessions").text == "created"
    assert server.get("/api/sessions").json() == []
    assert server.get("/api/files/logo.png").text == "the host's logo.png"
    assert server.upload("note.txt", b"The host has no POST there.")["size"] == 27
    assert server.turn("past the host's catch-all").text == "past the host's catch-all"
