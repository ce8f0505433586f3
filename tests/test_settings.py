import os

import pytest
from flask import Flask

from turnwire import Turnwire, create_app
from turnwire.settings import ConfigError, Settings, variable
from turnwire.settings_loader import load_settings


@pytest.fixture(autouse=True)
def toml(tmp_path, monkeypatch):
    """The default config file, in an otherwise empty environment."""
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path)})
    (tmp_path / ".turnwire").mkdir()
    return tmp_path / ".turnwire/turnwire.toml"


def refusal(**arguments):
    with pytest.raises(ConfigError) as caught:
        create_app(**arguments)
    return str(caught.value)


def test_arguments_win_over_the_environment_and_that_over_the_file(toml):
    toml.write_text("port = 1\nworkers = 1\nheartbeat_seconds = 1")
    os.environ |= {"PORT": "2", "TURNWIRE_WORKERS": " 2 ", "TURNWIRE_HEARTBEAT_SECONDS": ""}
    settings = load_settings(port=3)
    assert (settings.port, settings.workers, settings.heartbeat_seconds) == (3, 2, 1)


def test_the_home_folder_holds_the_file_and_the_database(tmp_path):
    (tmp_path / "turnwire.toml").write_text("port = 7")
    os.environ["TURNWIRE_HOME"] = "~"
    settings = load_settings()
    assert (settings.port, settings.database) == (7, f"sqlite:///{tmp_path}/turnwire.db")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_file_is_read_as_editors_save_it(toml, encoding):
    toml.write_bytes('# é\r\nAGENT_NAME = "demo"\r\nTURNWIRE_WORKERS = "3"\r\n'.encode(encoding))
    assert (load_settings().agent_name, load_settings().workers) == ("demo", 3)


def test_origins_are_taken_as_people_write_them():
    os.environ["ALLOWED_ORIGINS"] = "https://App.example.com:443/, http://localhost:3000,"
    assert load_settings().allowed_origins == ["https://app.example.com", "http://localhost:3000"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("prot = 1", "turnwire.toml: prot: unknown setting; did you mean port?"),
        ('port = "high"', "turnwire.toml: port: Input should be a valid integer"),
        ("port = ", "not valid TOML"),
        ("heartbeat_seconds = 0", "heartbeat_seconds: Input should be greater than 0"),
        ('database_url = "mysql://db"', "database_url: expected sqlite:///PATH or postgresql://"),
        ('allowed_origins = ["example.com"]', "allowed_origins: expected an origin such as"),
        ('allowed_origins = ["https://*.example.com"]', "is a pattern; name each origin"),
        ('agent_name = "nobody"', "AGENT_NAME: unknown agent 'nobody'; expected one of"),
        ("[agents.a]", "agents.a.runtime: required"),
        ('[agents.a]\nruntime = "gpt"', "agents.a.runtime: "),
        ("[agents.demo]\ndelay = 1", "agents.demo.delay: unknown setting"),
        ('[agents."a b"]\nruntime = "demo"', "agents.a b: a name is"),
        (
            '[agents.openclaw]\nexecution_mode = "plan"',
            "agents.openclaw: The openclaw runtime cannot enforce",
        ),
    ],
)
def test_a_wrong_file_stops_start_up_and_says_where(toml, text, message):
    toml.write_text(text)
    assert message in refusal()


def test_a_server_setting_below_an_agents_table_is_told_where_to_go(toml):
    toml.write_text('[agents.demo]\nenabled = true\nagent_name = "demo"')
    assert "agents.demo.agent_name: this is a setting of the server; move it above" in refusal()


def test_a_named_file_has_to_exist(tmp_path):
    assert refusal(config=tmp_path / "none.toml") == f"{tmp_path}/none.toml: No such file or directory"


def test_a_home_folder_that_cannot_be_searched_is_named(tmp_path):
    home = tmp_path / ("x" * 300)
    assert refusal(home=home) == f"{home}/turnwire.toml: File name too long"


@pytest.mark.parametrize("audience", ["team", "customers"])
def test_a_limit_of_none_is_its_default(audience):
    limits = dict.fromkeys(["user_rpm", "max_attachments_per_user", "max_attachment_bytes_per_user"])
    assert load_settings(audience=audience, **limits) == Settings(audience=audience)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("PORT", "0", "PORT: Input should be greater than or equal to 1"),
        ("TURNWIRE_HEARTBEAT_SECOND", "1", "did you mean TURNWIRE_HEARTBEAT_SECONDS?"),
        ("TURNWIRE_AGENT_NAME", "demo", "did you mean AGENT_NAME?"),
        ("OPENCLAW_API_URL", "ftp://gateway", "OPENCLAW_API_URL: "),
        ("TURNWIRE_HOME", "~no-such-user/data", "TURNWIRE_HOME: there is no home folder for ~no-such-user"),
        ("TURNWIRE_CONFIG", "~no-such-user/a.toml", "~no-such-user/a.toml: No such file or directory"),
    ],
)
def test_a_wrong_variable_stops_start_up_with_its_name(name, value, message):
    os.environ[name] = value
    assert message in refusal()


def test_variables_of_an_orchestrator_are_let_be():
    os.environ |= {"TURNWIRE_PORT": "tcp://10.0.0.1:5002", "TURNWIRE_SERVICE_HOST": "10.0.0.1"}
    os.environ |= {"TURNWIRE_URL": "http://localhost:1", "TURNWIRE_KEY": "a client's"}
    assert load_settings() == Settings()


def test_a_refusal_does_not_repeat_a_secret():
    os.environ[variable("database_url")] = "mysql://me:hunter2@db"
    assert "hunter2" not in refusal()


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("postgresql+psycopg2://me@db/shop", "postgresql://me@db/shop"),
        (
            "postgresql+asyncpg://me:a+b@db/shop?sslmode=require",
            "postgresql://me:a+b@db/shop?sslmode=require",
        ),
        ("sqlite+pysqlite:////data/a+b.db", "sqlite:////data/a+b.db"),
    ],
)
def test_a_database_url_may_name_one_of_sqlalchemys_drivers(given, meant):
    assert load_settings(database_url=given).database == meant


def embedded(**arguments):
    app = Flask("host")
    Turnwire(app, **arguments)
    return app.extensions["turnwire"].settings


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("AGENT_NAME", "demo"),
        ("AI_PROVIDER", "codex"),
        ("ALLOWED_ORIGINS", "https://a.example"),
        ("PORT", "81"),
    ],
)
def test_a_general_name_is_the_hosts_own_and_an_embedded_turnwire_reads_it_with_the_prefix(
    caplog, name, value
):
    meant = Settings(**{name.lower(): value})
    os.environ[name] = value
    assert (embedded(), load_settings()) == (Settings(), meant)

    os.environ |= {name: "the host's own", f"TURNWIRE_{name}": value}
    assert embedded() == meant
    assert caplog.messages == []


def test_an_embedded_turnwire_reads_the_names_that_can_only_mean_it():
    os.environ |= {
        "OPENCLAW_GATEWAY_TOKEN": "secret",
        "XO_PROJECTS_ROOT": "/projects",
        "CODEX_CLI_PATH": "/c",
    }

    assert embedded() == Settings(
        openclaw_gateway_token="secret", xo_projects_root="/projects", codex_cli_path="/c"
    )


@pytest.mark.parametrize(
    ("name", "value"),
    [("TURNWIRE_AGENT_NAME", "nobody"), ("TURNWIRE_ALLOWED_ORIGINS", "[]"), ("OPENCLAW_API_URL", "ws://a")],
)
def test_a_wrong_variable_stops_a_host_with_the_name_that_was_read(name, value):
    os.environ[name] = value

    with pytest.raises(ConfigError, match=f"^{name}: "):
        embedded()
