"""The docs' examples run, their links lead somewhere, and they leave no setting or flag out."""

import re
import subprocess
from textwrap import indent

import pytest

from tests.support.server import BIN, ROOT, Server
from turnwire.cli import main
from turnwire.settings import UNPREFIXED, Settings

PAGES = {
    str(path.relative_to(ROOT)): path.read_text() for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]
}
ADDRESS = re.compile(r"(127\.0\.0\.1|localhost):5002")
#: A block that opens with a comment naming one of an example's files is an excerpt, and does not run alone.
EXCERPT = re.compile(r"(?:#|//) (examples/\S+)\n(.*)", re.DOTALL)
STRICT_SHELL = 'set -euo pipefail\ncurl() { command curl --fail-with-body "$@"; }\n'


def fenced(page, language=r"\w+"):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.MULTILINE | re.DOTALL)


def blocks(page, language):
    return [block for block in fenced(page, language) if not EXCERPT.match(block)]


def excerpts(page):
    return [found.groups() for found in map(EXCERPT.match, fenced(page)) if found]


def calls(page):
    """The shell examples that talk to a server. The others install or deploy one."""
    return [block for block in blocks(page, "sh") if re.search(r"curl |turnwire chat ", block)]


def run_shell(server, code):
    env = server.env | {"PATH": f"{BIN}:{server.env['PATH']}"}
    command = ["bash", "-c", STRICT_SHELL + aimed_at(server, code)]
    assert_worked(subprocess.run(command, env=env, cwd=server.folder, capture_output=True, text=True))


def run_python(server, code):
    (example := server.folder / "example.py").write_text(aimed_at(server, code))
    assert_worked(server.run(example))


def aimed_at(server, code):
    return ADDRESS.sub(f"127.0.0.1:{server.port}", code)


def assert_worked(done):
    assert done.returncode == 0, done.stdout + done.stderr
    assert not re.search(r"event: (agent-)?error", done.stdout), done.stdout


@pytest.mark.parametrize("page", sorted(page for page in PAGES if calls(page) or blocks(page, "python")))
def test_examples_run(serve, page):
    agents = {"demo": {"delay_seconds": 0}, "scripted": {"runtime": "scripted", "enabled": False}}
    server = serve(agent_name="demo", ai_provider="demo", agents=agents)
    if "TURNWIRE_KEY" in "".join(calls(page) + blocks(page, "python")):
        server.env["TURNWIRE_KEY"] = server.user("ada").key
    run_shell(server, "".join(calls(page)))
    for block in blocks(page, "python"):
        run_python(server, block)


@pytest.mark.parametrize("page", sorted(page for page in PAGES if excerpts(page)))
def test_excerpts_are_in_the_example_word_for_word(page):
    """An excerpt may be indented less than its source, and may skip code where it has two blank lines."""
    for path, code in excerpts(page):
        source = "\n" + (ROOT / path).read_text()
        for piece in code.split("\n\n\n"):
            indented = (indent(piece.strip("\n"), " " * width) for width in range(9))
            assert any(f"\n{lines}\n" in source for lines in indented), f"{path} lacks:\n{piece}"


# The plug-in's settings need it installed, which the contract suite does.
@pytest.mark.parametrize(
    "page", sorted({page for page in PAGES if blocks(page, "toml")} - {"docs/plugins.md"})
)
def test_settings_in_examples_are_accepted(tmp_path, page):
    for block in blocks(page, "python"):
        if named := re.match(r"# (\w+\.py)\n", block):
            (tmp_path / named[1]).write_text(block)
    server = Server(tmp_path, env={"TURNWIRE_CONFIG": "example.toml"})
    server.close()
    for block in blocks(page, "toml"):
        (tmp_path / "example.toml").write_text(block)
        run_python(server, "import turnwire; turnwire.create_app()")


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links_lead_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    assert [page for page in PAGES if f"({page})" not in PAGES["README.md"]] == ["README.md"]


@pytest.mark.parametrize("name", sorted(Settings.model_fields.keys() - {"agents"}))
def test_every_setting_is_listed_with_its_default(name):
    spelled = name.upper() if name in UNPREFIXED else name
    [row] = re.findall(rf"^\|[^|]*`{spelled}`[^|]*\|([^|]*)\|", PAGES["docs/configuration.md"], re.MULTILINE)
    if isinstance(default := Settings.model_fields[name].default, int | str):
        assert f"`{str(default).lower()}`" in row


def test_every_flag_is_documented():
    commands = [
        *main.commands.values(),
        *(each for name in ("keys", "users") for each in main.commands[name].commands.values()),
    ]
    flags = {flag for command in commands for option in command.params for flag in option.opts}
    documented = set(
        re.findall(r"--[\w-]+", "".join(PAGES[f"docs/{name}.md"] for name in ("running", "access", "python")))
    )
    assert {flag for flag in flags if flag.startswith("--")} <= documented
