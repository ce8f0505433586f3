"""The console, or a page with the element, in one browser tab, as its user sees it."""

from contextlib import contextmanager
from urllib.parse import unquote, urlsplit
from uuid import uuid4

from playwright.sync_api import expect

from tests.support.client import wait_for

PATIENCE_MS = 45_000
PHONE = {"viewport": {"width": 390, "height": 844}, "is_mobile": True, "has_touch": True}
RESTORED = "Restored from the back/forward cache: "
REPORT_RESTORING = f"""addEventListener("pageshow", ({{ persisted }}) => {{
  const chats = [...document.querySelectorAll("turnwire-chat")].map((chat) => chat.shadowRoot.innerHTML);
  if (persisted) console.log({RESTORED!r} + document.body.innerText + chats);
}})"""
STOP_TIME = """() => {
  const [now, later, held] = [performance.now(), setTimeout, []];
  performance.now = () => now;
  window.setTimeout = (act, delay) => {
    const id = later(() => (window.setTimeout === later ? act() : held.push([id, act])), delay);
    return id;
  };
  const [clear, cleared] = [clearTimeout, new Set()];
  window.clearTimeout = (id) => (cleared.add(id), clear(id));
  return () => {
    delete performance.now;
    [window.setTimeout, window.clearTimeout] = [later, clear];
    for (const [id, act] of held) if (!cleared.has(id)) act();
  };
}"""


def sign_in(context, site, user=None):
    """Sign in to a test host, which takes its user from a cookie."""
    user = user or uuid4().hex
    context.add_cookies([{"name": "user", "value": user, "url": site}])
    return user


def middle(locator):
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


class Tab:
    def __init__(self, context, url):
        self.page = page = context.new_page()
        self.box = page.get_by_role("textbox", name="Message")
        self.prompts = page.get_by_role("article", name="You")
        self.answers = page.get_by_role("article", name="Answer")
        self.answer = self.answers.last
        self.text = self.answer.locator(".prose")
        self.chats = page.get_by_role("navigation", name="Chats").get_by_role("listitem")
        self.dialog = page.get_by_role("dialog")
        self.connection = page.locator("#connection")
        page.add_init_script(REPORT_RESTORING)
        page.goto(url)

    @property
    def session_id(self):
        return unquote(urlsplit(self.page.url).fragment)

    def go_back_to_the_cached_page(self):
        """Fails unless the page comes from the back/forward cache. Returns what it held as it came back."""
        with self.page.expect_console_message(lambda line: line.text.startswith(RESTORED)) as report:
            self.page.evaluate("history.back()")
        return report.value.text

    def set_hidden(self, hidden):
        """Under Playwright every tab is in front, so this stands in for a change of tabs."""
        change = """(value) => {
          Object.defineProperty(document, "hidden", { value, configurable: true });
          document.dispatchEvent(new Event("visibilitychange", { bubbles: true }));
        }"""
        self.page.evaluate(change, hidden)

    @contextmanager
    def time_stopped(self):
        """Presses in this block come in quick succession for the page, however busy the machine is."""
        resume = self.page.evaluate_handle(STOP_TIME)
        yield
        resume.evaluate("resume => resume()")

    def posts(self, route):
        """A list that gets each later request to this route of the chat API."""
        sent = []
        self.page.on(
            "request", lambda request: request.url.endswith(f"/chat/{route}") and sent.append(request)
        )
        return sent

    def copy(self, name):
        """What the button of that name puts on the clipboard."""
        self.page.evaluate("navigator.clipboard.writeText('')")
        self.button(name).click()
        return wait_for(lambda: self.page.evaluate("navigator.clipboard.readText()"))

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def picker(self, name):
        return self.page.get_by_role("combobox", name=name)

    def send(self, text):
        self.box.fill(text)
        self.button("Send").click()

    def attach(self, name, data):
        with self.page.expect_file_chooser() as chooser:
            self.button("Attach files").click()
        chooser.value.set_files({"name": name, "mimeType": "application/octet-stream", "buffer": data})

    def download(self, name):
        with self.page.expect_download() as download:
            self.button(f"Download {name}").click()
        assert download.value.suggested_filename == name
        return download.value.path().read_bytes()

    def ask(self, text):
        """Send, and wait for the whole answer."""
        before = self.answers.count()
        self.send(text)
        expect(self.answers).to_have_count(before + 1)
        self.wait_for_the_end()

    def wait_for_the_end(self):
        expect(self.answer.locator("footer")).to_be_attached()
        expect(self.button("Send")).to_be_visible()
        expect(self.page.locator("[aria-busy=true]")).to_have_count(0)
