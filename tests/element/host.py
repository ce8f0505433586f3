"""A host with the strictest of policies and a CSRF check. Its page holds the HTML in the query."""

from flask import Flask, redirect, request
from flask_wtf.csrf import CSRFProtect, generate_csrf

from turnwire import Refused, Turnwire

POLICY = (
    "default-src 'none'; script-src 'self' {other}; connect-src 'self' {other}; "
    "require-trusted-types-for 'script'; trusted-types rendered-markdown"
)

app = Flask(__name__)
app.secret_key = "for tests"
csrf = CSRFProtect(app)
app.config["WTF_CSRF_CHECK_DEFAULT"] = False
ai = Turnwire(
    app, url_prefix="/ai", audience="team", authenticate=lambda request: request.cookies.get("user")
)


@ai.before_turn
def screen(user, agent, text):
    if text == "rude":
        raise Refused("Please be kind.")
    if text == "fatal":
        raise KeyError(text)


@app.before_request
def guard():
    if request.cookies.get("user") == "expired" and request.path.endswith("/visitor"):
        return redirect("/")
    # Neither the console nor a page of another origin has a token of ours.
    if request.origin == request.host_url.rstrip("/") and request.referrer != f"{request.host_url}ai/":
        csrf.protect()
    return None


@app.post("/ai/submit")
def submit():
    return {"stream_id": ai.submit(**request.json).stream_id}


@app.get("/")
def page():
    other = request.args.get("server", "")
    head = f'<meta name="csrf-token" content="{generate_csrf()}">'
    head += '<meta name="viewport" content="width=device-width">'
    head += f'<script type="module" src="{other}/ai/chat.js"></script>'
    headers = {"Content-Security-Policy": POLICY.format(other=other)}
    return f'<!doctype html><html lang="en">{head}{request.args.get("html", "")}', headers
