"""A host with the extensions and hooks that Flask apps usually have."""

import os
import time
from collections import Counter

from flask import Flask, Response, g, request
from flask_login import LoginManager, UserMixin, current_user, login_user
from flask_sqlalchemy import SQLAlchemy
from flask_wtf import CSRFProtect

from turnwire import Turnwire


class OwnResponse(Response):
    default_mimetype = "text/plain"


app = Flask(__name__)
app.response_class = OwnResponse
app.secret_key = "for tests"
app.config["SQLALCHEMY_DATABASE_URI"] = f"sqlite:///{os.environ['HOME']}/host.db"
app.config["SQLALCHEMY_ENGINE_OPTIONS"] = {"pool_timeout": 15}
db = SQLAlchemy(app)
csrf = CSRFProtect(app)
admitted = Counter()


class Order(db.Model):
    id = db.Column(db.Integer, primary_key=True)
    user_id = db.Column(db.ForeignKey("user.id"))


class User(UserMixin, db.Model):
    id = db.Column(db.Integer, primary_key=True)
    orders = db.relationship(Order)


LoginManager(app).user_loader(lambda user_id: db.session.get(User, int(user_id)))
with app.app_context():
    db.create_all()


@app.get("/sign-up")
def sign_up():
    db.session.add(user := User(orders=[Order()]))
    db.session.commit()
    login_user(user)
    return str(user.id)


@app.get("/pool")
def pool():
    return {"in_use": db.engine.pool.checkedout(), "admitted": admitted}


@app.post("/guarded")
def guarded():
    return "changed"


@app.before_request
def load_user():
    g.user = current_user._get_current_object()
    time.sleep(0.005)  # as a database server would, this lets other requests run


@app.after_request
def log_access(response):
    orders = len(current_user.orders) if request.headers.get("X-Orders") else None
    user_id = g.user.get_id() if "user" in g else None
    response.headers["X-Logged"] = f"{user_id} {response.status_code} {response.mimetype} {orders}"
    response.headers.setdefault("Cache-Control", "max-age=60")
    return response


def authenticate(request):
    admitted[f"{current_user.get_id()} {request.path}"] += 1
    return current_user


ai = Turnwire(app, audience="team", authenticate=authenticate)
csrf.exempt(Turnwire.view)


@ai.before_turn
def has_account(user, agent, text):
    return db.session.get(User, int(user)) is not None
