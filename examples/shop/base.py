"""The Flask app and its settings. All its data is in its instance folder."""

import os
from pathlib import Path

from flask import Flask, Response
from flask_wtf import CSRFProtect

INSTANCE = Path(os.getenv("SHOP_INSTANCE") or Path(__file__).with_name("instance")).absolute()

app = Flask(__name__, instance_path=str(INSTANCE), instance_relative_config=True)
app.config.update(
    SQLALCHEMY_DATABASE_URI="sqlite:///shop.db",
    SESSION_COOKIE_SAMESITE="Lax",
    MONTHLY_TOKENS=2_000_000,
    RUNTIME=None,
)
app.config.from_pyfile("config.py", silent=True)  # `flask init` writes the secret key there
app.config.from_prefixed_env("SHOP")
csrf = CSRFProtect(app)


@app.after_request
def add_security_headers(response: Response) -> Response:
    response.headers.setdefault("Cache-Control", "no-store")  # or Back would show a page from the disk
    response.headers.setdefault("Content-Security-Policy", "default-src 'self'; frame-ancestors 'none'")
    return response
