"""Someone else's application. Tests copy it to `app.py`, which is what such modules are called."""

from flask import Flask

from turnwire import Turnwire
from turnwire.adapters import Adapter, Text


class Shout(Adapter):
    def run(self, turn):
        yield Text(turn.text.upper())


app = Flask(__name__)
app.config["MAX_CONTENT_LENGTH"] = 100


@app.get("/health")
def health():
    return "the host is well"


@app.get("/patched")
def patched():
    from gevent import monkey

    return {"patched": monkey.is_anything_patched()}


@app.errorhandler(404)
def not_found(error):
    return "the host's own page", 404


Turnwire(
    app,
    url_prefix="/ai",
    audience="team",
    authenticate=lambda request: request.headers.get("X-User"),
    agents={"shout": Shout()},
)
