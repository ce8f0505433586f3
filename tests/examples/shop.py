"""The example shop on a socket, and customers who sign in to it as a browser would."""

import re
import sqlite3
import uuid
from contextlib import closing

from werkzeug.security import generate_password_hash

from tests.support.client import Client
from tests.support.folders import holding
from tests.support.server import BIN, ROOT, Server, toml

FLASK = [BIN / "flask", "--app", ROOT / "examples/shop"]
GUNICORN = [BIN / "gunicorn", "-k", "turnwire.gunicorn.Worker", "--pythonpath", ROOT / "examples"]
COMMANDS = {
    "gunicorn": [*GUNICORN, "--workers", "2", "--bind", "127.0.0.1:{port}", "shop:app"],
    "flask run": [*FLASK, "run"],
}
MONTHLY_TOKENS = 9000
PASSWORD = "teapot"


class Shop(Server):
    """Without a `runtime`, it uses its stand-in. As a client of the chat API, it is signed out."""

    def __init__(self, folder, command, runtime=None, *, fresh=False):
        super().__init__(folder, command=command, fresh=fresh, prefix="/ai")
        self.runtime = runtime
        self.site = self.url.removesuffix("/ai")
        self.instance = folder / "instance"
        del self.env["TURNWIRE_CONFIG"]
        self.env |= {"SHOP_INSTANCE": str(self.instance), "FLASK_RUN_PORT": str(self.port)}
        if runtime:
            settings = (f"{key} = {toml(value)}\n" for key, value in runtime.table.items() if key != "tools")
            (file := folder / "runtime.toml").write_text("".join(settings))
            self.env |= runtime.server_env
            self.env |= {"SHOP_RUNTIME": str(file), "SHOP_MONTHLY_TOKENS": str(MONTHLY_TOKENS)}

    def flask(self, *arguments, input=""):
        """Run a command in a process of its own."""
        done = self.run(*FLASK, *arguments, input=input)
        assert done.returncode == 0, done.stdout + done.stderr
        return done

    def sql(self, statement, *values):
        with closing(sqlite3.connect(self.instance / "shop.db", timeout=30)) as db, db:
            return db.execute(statement, values).fetchall()

    def new_customer(self, name):
        """Signed in, with no orders and a whole budget."""
        customer = Customer(self, f"{uuid.uuid4().hex}@example.com")
        quick_hash = generate_password_hash(PASSWORD, "pbkdf2:sha256:1")
        self.sql(
            "INSERT INTO customers VALUES (?, ?, ?, ?)", uuid.uuid4().hex, name, customer.email, quick_hash
        )
        assert customer.sign_in().status_code == 302
        return customer

    def order(self, number):
        """Its status and its note."""
        return self.sql("SELECT status, note FROM orders WHERE number = ?", number)[0]

    def files_holding(self, words):
        return holding(self.instance, words)


class Customer(Client):
    """A client of the chat API, with the cookie that the shop's pages gave it."""

    def __init__(self, shop, email):
        super().__init__(shop.url, headers={"Origin": shop.site})
        self.email = email
        self._shop = shop

    @property
    def id(self):
        return self._shop.sql("SELECT id FROM customers WHERE email = ?", self.email)[0][0]

    def visit(self, path, method="GET", **options):
        site = Client(self._shop.site, headers=self.headers)
        response = site.request(method, path, allow_redirects=False, **options)
        if cookie := response.cookies.get("session"):
            self.headers["Cookie"] = f"session={cookie}"
        return response

    def csrf_token(self, page):
        return re.search(r'name="csrf_token" value="([^"]+)"', self.visit(page).text)[1]

    def submit(self, page, action, **fields):
        return self.visit(action, "POST", data={"csrf_token": self.csrf_token(page), **fields})

    def sign_in(self, password=PASSWORD):
        return self.submit("/sign-in", "/sign-in", email=self.email, password=password)

    def buy(self, item, status="delivered"):
        """Returns the order's number."""
        insert = (
            "INSERT INTO orders (customer_id, item, cents, status) VALUES (?, ?, 1250, ?) RETURNING number"
        )
        return self._shop.sql(insert, self.id, item, status)[0][0]

    def turn_answering(self, text, response):
        """A turn that asks for one approval."""
        stream = self.start(text)
        asked = stream.until("permission-request").data
        assert self.respond(stream.ids, asked["call_id"], response).ok
        return stream.finish()
