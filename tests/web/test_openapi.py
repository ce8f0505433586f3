"""`/openapi.json` is valid, whole, and true of the running server."""

import json
import os
import re
import subprocess

import pytest
import schemathesis
from openapi_spec_validator import validate

from tests.support.client import Client
from tests.support.every_event import AGENT, TROUBLE
from tests.support.server import BIN, GUNICORN, ROOT

EVERY_EVENT = {"command": [*GUNICORN[:-1], "tests.support.every_event:app()"], "prefix": "/ai"}
#: Bounded by examples and not by time, so that a seed means the same run on any machine.
FUZZING = """
hooks = "tests.support.fuzz_hooks"
suppress-health-check = ["all"]
request-timeout = 90
generation = { max-examples = 8, database = "none", with-security-parameters = false, no-shrink = true }

[checks]
enabled = false
not_a_server_error.enabled = true
status_code_conformance.enabled = true
content_type_conformance.enabled = true
response_headers_conformance.enabled = true
response_schema_conformance.enabled = true

# The hooks supply ids. One learnt from an answer could name a stream that never ends.
[phases]
examples.enabled = false
stateful.enabled = false
coverage = { unexpected-methods = [], extra-data-sources.responses = false }
fuzzing.extra-data-sources.responses = false
"""


@pytest.fixture(scope="module")
def document(server):
    return server.get("/openapi.json").json()


def operations(document):
    return {
        f"{method.upper()} {path}": operation
        for path, methods in document["paths"].items()
        for method, operation in methods.items()
    }


def test_the_document_is_valid_openapi(document):
    validate(document)
    assert document["servers"] == [{"url": "/"}]


def test_it_describes_every_route_of_the_url_map(server, document):
    served = {f"{method} {rule}" for method, rule in server.routes() if method != "HEAD"}
    assert operations(document).keys() == {re.sub(r"<(?:path:)?(\w+)>", r"{\1}", each) for each in served}
    assert all(operation["summary"] for operation in operations(document).values())


def test_no_name_in_it_is_a_python_path(document):
    """As happens when two protocols give one name to different types."""
    assert [name for name in document["components"]["schemas"] if not name.isalnum()] == []


def test_a_route_has_its_own_limits_envelope_statuses_and_events(document):
    def schema(part):
        reference = part["content"]["application/json"]["schema"]["$ref"]
        return document["components"]["schemas"][reference.rpartition("/")[2]]

    send = operations(document)["POST /api/v1/chat/{agent_id}"]
    assert schema(send["requestBody"])["properties"]["message"]["maxLength"] == 32_000
    assert send["responses"].keys() >= {"200", "400", "401", "404", "413", "422", "429", "503"}
    assert schema(send["responses"]["422"])["required"] == ["error"]
    assert "Retry-After" in send["responses"]["429"]["headers"]
    events = send["responses"]["200"]["content"]["text/event-stream"]["schema"]["anyOf"]
    assert " ".join(each["title"] for each in events) == "text tool_use tool_result file error done keepalive"


def test_it_follows_the_settings_and_the_place_where_the_app_is_mounted(serve):
    server = serve(
        **EVERY_EVENT | {"prefix": "/mount/ai"}, env={"SCRIPT_NAME": "/mount"}, protocols=["openai"]
    )
    document = server.get("/openapi.json").json()
    validate(document)
    assert document["servers"] == [{"url": "/mount/ai"}]
    assert {path.split("/")[1] for path in document["paths"]} == {"health", "metrics", "openapi.json", "v1"}


def test_the_events_of_a_turn_that_asks_and_fails_are_all_in_the_schema(serve):
    server = serve(**EVERY_EVENT, approval_seconds=0.3, heartbeat_seconds=0.05)
    ada = server.user("ada")
    document = ada.get("/openapi.json").json()
    opened = ada.post("/v1/chat/sessions", {"agent_id": AGENT}).json()
    names = {"agent_id": AGENT, "conversation_id": opened["conversation_id"], **ada.prompt(TROUBLE)}
    body = dict.fromkeys(["message", "question", "content"], TROUBLE) | names
    body |= {"project_name": "p", "model": AGENT, "stream": True}
    body["messages"] = [{"role": "user", "content": TROUBLE, "parts": [{"type": "text", "text": TROUBLE}]}]
    body |= dict.fromkeys(["id", "threadId", "runId"], "chosen")

    answers, schema = {}, schemathesis.openapi.from_dict(document)
    for label, operation in operations(document).items():
        method, path = label.split()
        if method == "POST" and "text/event-stream" in operation["responses"].get("200", {}).get(
            "content", ()
        ):
            client = Client(ada.url, opened["session_token"]) if path.startswith("/v1/chat/sessions") else ada
            answers[path] = client.post(path.format(**names), body | {"session_id": None})
            assert answers[path].ok, answers[path].text
            stops_to_ask = path.startswith(("/ai-sdk/", "/ag-ui/"))
            assert (":approval:" if stops_to_ask else "As you wished") in answers[path].text
            schema[path][method].validate_response(answers[path])
    assert len(answers) == 9

    path = "/api/chat/stream/{stream_id}"
    wrong = json.loads(json.dumps(document).replace('"patterns"', '"paths"'))
    with pytest.raises(AssertionError, match="SSE event violates schema"):
        schemathesis.openapi.from_dict(wrong)[path]["POST"].validate_response(answers[path])


@pytest.mark.fuzz
@pytest.mark.timeout(900)
def test_schemathesis_finds_no_500_and_no_answer_outside_the_schema(serve, tmp_path, database_url):
    server = serve(**EVERY_EVENT, database_url=database_url)
    ada = server.user("ada")
    document = ada.get("/openapi.json").json()
    (tmp_path / "openapi.json").write_text(json.dumps(document))
    (tmp_path / "schemathesis.toml").write_text(FUZZING)
    # Each database gets random cases of its own. The stricter one also gets the cases at the limits.
    is_strict = database_url.startswith("postgres")
    seed = int(os.environ.get("FUZZ_SEED", "1")) + is_strict
    run = subprocess.run(
        [
            BIN / "schemathesis",
            "run",
            "openapi.json",
            f"--origin=http://127.0.0.1:{server.port}",
            f"--seed={seed}",
            f"--phases={'coverage,fuzzing' if is_strict else 'fuzzing'}",
        ],
        cwd=tmp_path,
        env={"PYTHONPATH": str(ROOT), "PYTHONHASHSEED": "0", "FUZZ_URL": ada.url, "FUZZ_KEY": ada.key},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, re.sub(r"answered .*\n", "", run.stdout) + run.stderr
    assert "Traceback" not in server.log
    assert set(re.findall(r"answered 2\d\d (.*)", run.stdout)) == operations(document).keys()
