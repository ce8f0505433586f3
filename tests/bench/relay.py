"""The baseline: a relay with the same prompt-then-stream flow that stores nothing.

It is given every advantage: uvloop and httptools, orjson, raw bytes instead of decoded lines, one
write for all that has arrived, a reused upstream connection, and no heartbeats, timeouts, middleware or log.
"""

import asyncio
import gc
import os
import uuid
from contextlib import asynccontextmanager

import httpx
import orjson
from fastapi import FastAPI, HTTPException
from fastapi.responses import Response, StreamingResponse
from pydantic import BaseModel

URL = httpx.URL(os.environ["OPENCLAW_API_URL"])
LOGIN = {"Authorization": f"Bearer {os.environ['OPENCLAW_GATEWAY_TOKEN']}"}

gateway = httpx.AsyncClient(
    headers=LOGIN, timeout=None, trust_env=False, limits=httpx.Limits(max_keepalive_connections=20)
)
waiting = {}


@asynccontextmanager
async def lifespan(_):
    gc.freeze()
    async with gateway:
        yield


app = FastAPI(lifespan=lifespan, openapi_url=None)


class Prompt(BaseModel):
    text: str
    session_id: str | None = None


@app.get("/health")
async def health():
    return {"status": "healthy"}


@app.post("/api/chat/prompt")
async def prompt(body: Prompt):
    stream_id, session_id = str(uuid.uuid4()), body.session_id or str(uuid.uuid4())
    waiting[stream_id] = (session_id, body.text)
    ids = orjson.dumps({"stream_id": stream_id, "session_id": session_id})
    return Response(ids, media_type="application/json")


@app.get("/api/chat/stream/{stream_id}")
async def stream(stream_id: str):
    if stream_id not in waiting:
        raise HTTPException(404, "Stream not found")
    frames = gathered(relay(*waiting.pop(stream_id)))
    return StreamingResponse(frames, media_type="text/event-stream", headers={"Cache-Control": "no-cache"})


async def relay(session_id, text):
    number, rest = 1, b""
    yield frame(number, b"session-created", {"session_id": session_id})
    body = {"model": "openclaw/main", "stream": True, "messages": [{"role": "user", "content": text}]}
    headers = {"x-openclaw-session-key": f"agent:main:web:{session_id}", "Content-Type": "application/json"}
    async with gateway.stream("POST", URL, content=orjson.dumps(body), headers=headers) as response:
        response.raise_for_status()
        async for received in response.aiter_raw():
            *lines, rest = (rest + received).split(b"\n")
            frames = []
            for line in lines:
                choices = line.startswith(b"data: {") and orjson.loads(line[6:])["choices"]
                if choices and (delta := choices[0]["delta"].get("content")):
                    number += 1
                    frames.append(frame(number, b"text-delta", {"session_id": session_id, "text": delta}))
            if frames:
                yield b"".join(frames)
    yield frame(number + 1, b"done", {"finish_reason": "stop", "session_id": session_id})


async def gathered(frames):
    """httpx gives one HTTP chunk at a time. A task that reads ahead lets a burst go out in one write."""
    pending, ready = [], asyncio.Event()

    async def read():
        async for each in frames:
            pending.append(each)
            ready.set()

    reader = asyncio.create_task(read())
    reader.add_done_callback(lambda _: ready.set())
    try:
        while pending or not reader.done():
            await ready.wait()
            ready.clear()
            chunk, pending = b"".join(pending), []
            yield chunk
        reader.result()
    finally:
        reader.cancel()


def frame(number, event, data):
    return b"id: %d\nevent: %s\ndata: %s\n\n" % (number, event, orjson.dumps(data))
