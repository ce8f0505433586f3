import re
from html import unescape
from html.parser import HTMLParser

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from turnwire.element.markdown import OPEN_CHARACTERS, render

PIECES = [
    *("\n", "\n", "\n\n", "\r\n", "\r", " ", "  ", "    ", "\t", "word", "é😀", "*", "**", "`", "\\"),
    *("# ", "- ", "1. ", "2", ". ", "> ", "---", "===", "```", "```py\n", "~~~", "| a | b |", "|-|-:|"),
    *("[x]", "(http://a.example)", ": ", "!", "<b>", "<script>", "&amp;", '"', "(javascript:x)"),
]
documents = st.lists(st.sampled_from(PIECES), max_size=40).map("".join)


def whole(text):
    rendered = render(text)
    return rendered["settled"] + rendered["open"]


def streamed(text, size):
    """What the page holds once the text has come `size` characters at a time."""
    settled, rendered = "", {"rest": "", "open": ""}
    for start in range(0, len(text), size):
        rendered = render(rendered["rest"] + text[start : start + size])
        settled += rendered["settled"]
        assert len(rendered["rest"]) <= OPEN_CHARACTERS + 1
    return settled + rendered["open"]


def code_in(html):
    return unescape(re.sub("<.*?>", "", "".join(re.findall("<code>(.*?)</code></pre>", html, re.DOTALL))))


class Markup(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.attributes += attrs


@settings(max_examples=300, deadline=None, derandomize=True)
@given(documents, st.integers(1, 7))
def test_text_that_comes_in_pieces_renders_as_it_does_whole(text, size):
    assert streamed(text, size) == whole(text)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(documents)
def test_nothing_in_the_source_becomes_markup(text):
    markup = Markup(whole(text))
    assert not markup.tags & {"b", "script", "img"}
    names = {name for name, _ in markup.attributes}
    assert names <= {
        "class",
        "href",
        "title",
        "target",
        "rel",
        "start",
        "type",
        "tabindex",
        "disabled",
        "checked",
    }
    assert all(value.startswith("http://") for name, value in markup.attributes if name == "href")


def test_only_the_last_block_is_sent_again():
    assert render("# Title\n\nFirst.\n\nSeco") == {
        "settled": "<h1>Title</h1>\n<p>First.</p>\n",
        "rest": "Seco",
        "open": "<p>Seco</p>\n",
    }


def test_an_image_is_a_link_and_a_path_is_not():
    html = whole("![chart](https://a.example/c.png) [source](src/a.py) setup.py https://b.example")
    links = [value for name, value in Markup(html).attributes if name == "href"]
    assert links == ["https://a.example/c.png", "https://b.example"]


@pytest.mark.parametrize("address", ["/orders/1001", "./a", "../a", "?page=2", "#top"])
def test_a_link_within_the_site_opens_in_place(address):
    assert Markup(whole(f"[a]({address})")).attributes == [("href", address), ("title", address)]


@pytest.mark.parametrize("address", ["//a.example", r"/\\a.example", "</\t/a.example>", "/&#10;/a.example"])
def test_another_host_does_not_pass_for_this_site(address):
    target = dict(Markup(whole(f"[a]({address})")).attributes).get("href", "/")
    assert re.match(r"/($|%)", target)


def test_a_list_item_that_begins_with_a_box_is_a_task():
    html = whole("- [x] *done*\n- [ ] open\n- [x](/link)\n- \\[ ] escaped\n\n[ ] no list")
    assert re.findall("<label>(.*?)</label>", html) == [
        '<input type="checkbox" disabled checked><em>done</em>',
        '<input type="checkbox" disabled>open',
    ]


def test_code_is_coloured_by_its_language():
    assert '<span class="k">def</span>' in whole("```Python\ndef f(): ...\n```")
    assert code_in(whole('```"><no-such-language>\n<b> & </b>\n```')) == "<b> & </b>\n"


@pytest.mark.parametrize("size", [700, 16_000])
@pytest.mark.parametrize(
    "code",
    ["".join(f"x{n} = '<{n}>'\n\n" for n in range(2000)), "[" + "12345678, " * 3000 + "]\n"],
    ids=["many lines", "one line"],
)
def test_a_long_code_block_comes_in_pieces_that_join_up(code, size):
    html = streamed(f"```python\n{code}```\n\nAfter.", size)
    assert code_in(html) == code
    assert html.count('class="code"') == 1
    assert html.endswith("<p>After.</p>\n")


def test_a_long_table_or_list_carries_on_as_one():
    table = streamed("| n |\n|---|\n" + "".join(f"| row {n} |\n" for n in range(2000)), 3001)
    assert re.findall(r">row (\d+)</td>", table) == [str(n) for n in range(2000)]
    items = streamed("".join(f"{n}. item {n}\n" for n in range(1, 2000)), 3001)
    assert items.count("<li>") == 1999
    assert all(start == first for start, first in re.findall(r'start="(\d+)">\n<li>item (\d+)', items))
