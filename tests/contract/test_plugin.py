"""The adapter in docs/plugins.md, installed with pip as that page says."""

import re
import subprocess
import sys
import tomllib

from tests.contract.rig import Chat
from tests.support.server import ROOT


def test_the_documented_plug_in_serves_turns_through_its_entry_point(serve, tmp_path):
    page = (ROOT / "docs/plugins.md").read_text()
    files = dict(re.findall(r"```\w+\n# (\S+)\n(.*?)```", page, re.DOTALL))
    (package := tmp_path / "package").mkdir()
    for name in "notebook_agent.py", "pyproject.toml":
        (package / name).write_text(files[name])
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "--target", tmp_path / "site", package], check=True)
    chat = Chat(serve(env={"PYTHONPATH": tmp_path / "site"}, **tomllib.loads(files["turnwire.toml"])))

    first = chat.say("Buy milk", agent_name="notes")
    chat.answer(second := chat.start("Buy tea", execution_mode="approval"), True)

    assert (first.text, first.data("file")) == ("That is note 1.", [{"path": "ideas.md"}])
    assert second.finish().text == "That is note 2."
    assert chat.say("Buy jam", execution_mode="plan").text == "I may not write that down."
    assert (chat.workspace / "ideas.md").read_text() == "- Buy milk\n- Buy tea\n"
