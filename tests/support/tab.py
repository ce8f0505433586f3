"""The console, or a page with the element, in one browser tab, as its user sees it."""

from urllib.parse import unquote, urlsplit

from playwright.sync_api import expect

from tests.support.client import wait_for

PATIENCE_MS = 45_000
PHONE = {"viewport": {"width": 390, "height": 844}, "is_mobile": True, "has_touch": True}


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
        page.goto(url)

    @property
    def session_id(self):
        return unquote(urlsplit(self.page.url).fragment)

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
