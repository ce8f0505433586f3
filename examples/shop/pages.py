"""Signing in, the customer's page, and their rights over their data."""

from flask import flash, jsonify, redirect, render_template, request, session, url_for
from flask.typing import ResponseReturnValue
from flask_login import LoginManager, current_user, login_required, login_user, logout_user
from sqlalchemy import select
from werkzeug.security import check_password_hash

from .assistant import ai
from .base import app
from .models import Customer, db

logins = LoginManager(app)
logins.login_view = "sign_in"
logins.login_message = None


@logins.user_loader
def load_customer(customer_id: str) -> Customer | None:
    return db.session.get(Customer, customer_id)


@app.route("/sign-in", methods=["GET", "POST"])
def sign_in() -> ResponseReturnValue:
    if request.method == "POST":
        customer = db.session.scalar(select(Customer).filter_by(email=request.form["email"].lower()))
        if customer and check_password_hash(customer.password_hash, request.form["password"]):
            session.clear()  # with the CSRF token, so that no form of an earlier customer's page works
            login_user(customer)
            return redirect(url_for("home"))
        flash("That email address and password do not match.")
    return render_template("sign_in.html")


@app.post("/sign-out")
def sign_out() -> ResponseReturnValue:
    logout_user()
    return redirect(url_for("sign_in")), {"Clear-Site-Data": '"storage"'}  # the chat keeps a draft there


@app.get("/signed-in")
def signed_in() -> ResponseReturnValue:
    return {"id": current_user.get_id()}


@app.get("/")
@login_required
def home() -> ResponseReturnValue:
    return render_template("home.html")


@app.get("/account/data")
@login_required
def download_data() -> ResponseReturnValue:
    data = jsonify(
        name=current_user.name,
        email=current_user.email,
        orders=[order.as_dict() for order in current_user.orders],
        tickets=[ticket.problem for ticket in current_user.tickets],
        assistant=ai.export(current_user),
    )
    return data, {"Content-Disposition": "attachment; filename=my-data.json"}


@app.post("/account/delete")
@login_required
def delete_account() -> ResponseReturnValue:
    ai.erase(current_user)  # first, so that if it fails the customer can still sign in and try again
    db.session.delete(current_user)
    db.session.commit()
    response = sign_out()
    flash("Your account and your conversations are deleted.")
    return response
