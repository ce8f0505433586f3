import pytest

from tests.support import runtimes
from tests.support.mock_model import MockModel
from tests.support.server import Server


@pytest.fixture
def doctor(tmp_path):
    """The exit status, and the rest of each row by its name."""

    def run(env=None, **settings):
        server = Server(tmp_path, env=env, **settings)
        done = server.cli("doctor")
        server.close()
        assert not done.stderr
        rows = (line.split() for line in done.stdout.splitlines() if line.startswith("  "))
        return done.returncode, {name: " ".join(words) for name, *words in rows}

    return run


def test_each_agent_that_is_not_ready_names_its_setting(doctor):
    status, rows = doctor()
    assert status == 0
    assert rows["store"].startswith("ready SQLite 3.")
    settings = {"openclaw": "OPENCLAW_API_URL", "claude_code": "CLAUDE_CLI_PATH", "codex": "CODEX_CLI_PATH"}
    for agent, setting in settings.items():
        assert rows[agent].startswith("not ready")
        assert setting in rows[agent]


def test_it_fails_if_the_default_agent_is_not_ready(doctor):
    assert doctor(agent_name="codex")[0] == 1


def test_a_wrong_config_is_named(doctor):
    status, rows = doctor(workers="many")
    assert status == 1
    assert "workers: Input should be a valid integer" in rows["config"]


def test_a_store_that_cannot_be_opened_names_its_setting(doctor, tmp_path):
    (tmp_path / "junk.db").write_text("not a database, but something that must not be lost")
    status, rows = doctor(database_url=f"sqlite:///{tmp_path}/junk.db")
    assert (status, rows["store"][:9]) == (1, "not ready")
    assert "TURNWIRE_DATABASE_URL" in str(rows)
    assert (tmp_path / "junk.db").read_text().endswith("must not be lost")


def test_real_agents_are_found_ready_without_a_call_to_the_model(doctor, tmp_path):
    with MockModel() as model:
        claude, local = runtimes.claude_code(model, tmp_path / "claude"), runtimes.openai(model, tmp_path)
        status, rows = doctor(local.server_env, agents={"claude_code": claude.table, "local": local.table})
        assert not model.requests
    assert status == 0
    assert rows["claude_code"].startswith("ready 2.")
    assert rows["local"].startswith("ready")
