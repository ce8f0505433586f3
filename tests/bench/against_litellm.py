"""The row that puts the same load on Turnwire's `/v1/chat/completions` and on LiteLLM's proxy.

Only this row needs LiteLLM, so it has an environment of its own in `.tools/`:

python -m tests.bench.against_litellm
"""

import asyncio
import subprocess
import sys

import orjson

from tests.bench import loads
from tests.bench.client import Client
from tests.bench.figures import Figure, per
from tests.bench.gateway import Answer, text_of
from tests.support.install import TOOLS
from tests.support.server import Server

VERSION = "1.108.22"
FOLDER = TOOLS / f"litellm-{VERSION}"
MODEL = "bench"
KEY = "sk-only-for-this-benchmark-0123456789abcdef"


class LiteLLM(Server):
    """In production mode, with little logging, and no database, callbacks or cache."""

    health_path = "/health/liveliness"  # its `/health` calls the model

    def __init__(self, folder, gateway):
        if not (FOLDER / "installed").exists():
            raise RuntimeError("LiteLLM is missing; `make bench` installs it")
        config = folder / "config.yaml"
        command = [FOLDER / "bin/litellm", "--config", config, "--host", "127.0.0.1", "--port", "{port}"]
        env = {"LITELLM_MODE": "PRODUCTION", "LITELLM_LOG": "ERROR", "LITELLM_LOCAL_MODEL_COST_MAP": "True"}
        super().__init__(folder, command=command, fresh=True, env=env | {"LITELLM_MASTER_KEY": KEY})
        base = gateway.url.removesuffix("/chat/completions")
        route = {"model": f"openai/{MODEL}", "api_base": base, "api_key": "dummy"}
        config.write_bytes(orjson.dumps({"model_list": [{"model_name": MODEL, "litellm_params": route}]}))


async def litellm(rig):
    theirs = rig.stack.enter_context(LiteLLM(rig.folder / "litellm", rig.gateway))
    async for figure in compare(rig, theirs, KEY, f"LiteLLM {VERSION}"):
        yield figure


def turnwire(rig, name="turnwire"):
    """A server whose model is the gateway, and a key to it."""
    server = rig.turnwire(name, agents={MODEL: rig.gateway.as_model}, agent_name=MODEL)
    return server, server.cli("keys", "create", "bench", "--rpm", "0").stdout.strip()


async def compare(rig, theirs, their_key, name):
    ours, our_key = turnwire(rig)
    keys = {ours: our_key, theirs: their_key}

    async def client(server, answers, start=0):
        """One connection, which asks for one answer after another."""
        await asyncio.sleep(start)
        with await Client.connect(server) as connection:
            return [await _complete(rig, connection, keys[server], answer) for answer in answers]

    async def paced(server):
        starts = loads.ramp(rig, turns)
        return await asyncio.gather(*(client(server, [Answer(deltas, loads.RATE)], at) for at in starts))

    async def bursts(server):
        return await asyncio.gather(*(client(server, [Answer(flood)]) for _ in range(10)))

    async def short(server):
        return [await client(server, [Answer(1) for _ in range(count)])]

    turns, deltas, flood, count = map(rig.scaled, (50, 200, 10_000, 500))
    for server in keys:
        await short(server)  # so that lazy imports do not count
    for measure, unit, units, load in [
        (f"{turns} turns at {loads.RATE} deltas/s: CPU per delta", "µs", turns * deltas, paced),
        (f"10 bursts of {flood:,} deltas: CPU per delta", "µs", 10 * flood, bursts),
        ("One-delta turns: CPU per turn", "ms", count, short),
    ]:

        async def checked(server, load=load):
            for answered in await load(server):
                for answer, reply in answered:
                    _check(answer, reply)

        cpu = [per(units, found["cpu"]) for found in await rig.alternate(checked, ours, theirs)]
        yield Figure(f"`/v1/chat/completions`, {measure}", unit, *cpu, name)


async def _complete(rig, client, key, answer):
    messages = [{"role": "user", "content": rig.gateway.prompt_for(answer)}]
    body = {"model": MODEL, "stream": True, "messages": messages}
    return answer, await client.send("/v1/chat/completions", body, f"Authorization: Bearer {key}\r\n").ended


def _check(answer, reply):
    *chunks, last = [frame.data for _, frame in reply.frames()] or [""]
    choices = (choice for chunk in chunks for choice in orjson.loads(chunk)["choices"])
    texts = [text for choice in choices if (text := choice["delta"].get("content"))]
    if texts != [*map(text_of, range(answer.deltas))] or last != "[DONE]":
        raise RuntimeError(f"expected {answer.deltas} deltas, got {len(texts)} and {reply.body[-300:]}")


if __name__ == "__main__" and not (FOLDER / "installed").exists():
    print(f"Installing LiteLLM {VERSION}", flush=True)
    subprocess.run([sys.executable, "-m", "venv", "--clear", FOLDER], check=True)
    pip = [FOLDER / "bin/pip", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "install", f"litellm[proxy]=={VERSION}"], check=True)
    (FOLDER / "installed").touch()
