"""The mock model's three wire formats. One instance turns one reply's steps into SSE frames."""

import json
import uuid


def _named(kind, **fields):
    return f"event: {kind}\ndata: {json.dumps({'type': kind, **fields})}\n\n".encode()


def _halves(text):
    return text[: len(text) // 2], text[len(text) // 2 :]


def _error(status, message):
    kinds = {400: "invalid_request_error", 401: "authentication_error", 429: "rate_limit_error"}
    return {"type": kinds.get(status, "api_error"), "message": message}


class Messages:
    """Anthropic's /v1/messages."""

    def __init__(self, body):
        self.blocks = []
        self.open = None
        self.whole = {
            "id": f"msg_{uuid.uuid4().hex}",
            "type": "message",
            "role": "assistant",
            "model": body.get("model"),
            "content": self.blocks,
            "stop_reason": None,
        }

    def error(self, status, message):
        return {"type": "error", "error": _error(status, message)}

    def fail(self, status, message):
        return _named("error", error=_error(status, message))

    def start(self, tokens):
        usage = {"input_tokens": tokens.input, "cache_read_input_tokens": tokens.cached, "output_tokens": 1}
        self.whole["usage"] = usage
        yield _named("message_start", message=self.whole)

    def text(self, text):
        return self._extend("text", text)

    def think(self, text):
        return self._extend("thinking", text)

    def call(self, call_id, name, arguments):
        yield from self._begin({"type": "tool_use", "id": call_id, "name": name, "input": {}})
        for half in _halves(arguments):
            yield self._delta(type="input_json_delta", partial_json=half)
        self.open["input"] = json.loads(arguments)
        yield from self._close()

    def end(self, tokens, out_of_room):
        yield from self._close()
        called = any(block["type"] == "tool_use" for block in self.blocks)
        reason = "max_tokens" if out_of_room else "tool_use" if called else "end_turn"
        self.whole["stop_reason"] = reason
        self.whole["usage"]["output_tokens"] = tokens.output
        yield _named("message_delta", delta={"stop_reason": reason}, usage={"output_tokens": tokens.output})
        yield _named("message_stop")

    def _extend(self, kind, text):
        if not self.open or self.open["type"] != kind:
            yield from self._begin({"type": kind, kind: ""})
        self.open[kind] += text
        yield self._delta(type=f"{kind}_delta", **{kind: text})

    def _begin(self, block):
        yield from self._close()
        self.open = block
        self.blocks.append(block)
        yield _named("content_block_start", index=len(self.blocks) - 1, content_block=block)

    def _delta(self, **delta):
        return _named("content_block_delta", index=len(self.blocks) - 1, delta=delta)

    def _close(self):
        if not self.open:
            return
        if self.open["type"] == "thinking":
            self.open["signature"] = "c2lnbmVk"
            yield self._delta(type="signature_delta", signature=self.open["signature"])
        self.open = None
        yield _named("content_block_stop", index=len(self.blocks) - 1)


class Responses:
    """OpenAI's /v1/responses."""

    def __init__(self, body):
        self.items = []
        self.open = None
        self.whole = {"id": f"resp_{uuid.uuid4().hex}", "model": body.get("model"), "output": self.items}

    def error(self, status, message):
        return {"error": _error(status, message)}

    def fail(self, status, message):
        return _named("response.failed", response={**self.whole, **self.error(status, message)})

    def start(self, tokens):
        yield _named("response.created", response=self.whole)

    def text(self, text):
        if not self.open or self.open["type"] != "message":
            content = [{"type": "output_text", "text": ""}]
            yield from self._begin("msg", type="message", role="assistant", content=content)
        self.open["content"][0]["text"] += text
        yield _named("response.output_text.delta", item_id=self.open["id"], content_index=0, delta=text)

    def think(self, text):
        if not self.open or self.open["type"] != "reasoning":
            yield from self._begin("rs", type="reasoning", summary=[{"type": "summary_text", "text": ""}])
        self.open["summary"][0]["text"] += text
        yield _named(
            "response.reasoning_summary_text.delta", item_id=self.open["id"], summary_index=0, delta=text
        )

    def call(self, call_id, name, arguments):
        namespace, _, name = name.rpartition(".")
        where = {"namespace": namespace} if namespace else {}
        yield from self._begin(
            "fc", type="function_call", call_id=call_id, name=name, arguments=arguments, **where
        )
        yield from self._close()

    def end(self, tokens, out_of_room):
        yield from self._close()
        self.whole["usage"] = {
            "input_tokens": tokens.input + tokens.cached,
            "input_tokens_details": {"cached_tokens": tokens.cached},
            "output_tokens": tokens.output,
            "output_tokens_details": {"reasoning_tokens": 0},
            "total_tokens": tokens.input + tokens.cached + tokens.output,
        }
        if out_of_room:
            self.whole["incomplete_details"] = {"reason": "max_output_tokens"}
        yield _named("response.incomplete" if out_of_room else "response.completed", response=self.whole)

    def _begin(self, prefix, **item):
        yield from self._close()
        self.open = {"id": f"{prefix}_{uuid.uuid4().hex}", **item}
        self.items.append(self.open)
        yield _named("response.output_item.added", output_index=len(self.items) - 1, item=self.open)

    def _close(self):
        if self.open:
            yield _named("response.output_item.done", output_index=len(self.items) - 1, item=self.open)
            self.open = None


class ChatCompletions:
    """OpenAI's /v1/chat/completions. A reply that is not streamed holds its text only."""

    def __init__(self, body):
        self.head = {"id": f"chatcmpl-{uuid.uuid4().hex}", "created": 1, "model": body.get("model")}
        self.wants_usage = (body.get("stream_options") or {}).get("include_usage")
        self.calls = 0
        self.message = {"role": "assistant", "content": ""}
        choice = {"index": 0, "message": self.message, "finish_reason": "stop"}
        self.whole = {**self.head, "object": "chat.completion", "choices": [choice]}

    def error(self, status, message):
        return {"error": _error(status, message)}

    def fail(self, status, message):
        return self._frame(self.error(status, message))

    def start(self, tokens):
        yield self._delta({"role": "assistant"})

    def text(self, text):
        self.message["content"] += text
        yield self._delta({"content": text})

    def think(self, text):
        yield self._delta({"reasoning_content": text})

    def call(self, call_id, name, arguments):
        opening = {"id": call_id, "type": "function", "function": {"name": name, "arguments": ""}}
        for piece in (opening, *({"function": {"arguments": half}} for half in _halves(arguments))):
            yield self._delta({"tool_calls": [{"index": self.calls, **piece}]})
        self.calls += 1

    def end(self, tokens, out_of_room):
        yield self._delta({}, "length" if out_of_room else "tool_calls" if self.calls else "stop")
        if self.wants_usage:
            usage = {
                "prompt_tokens": tokens.input + tokens.cached,
                "prompt_tokens_details": {"cached_tokens": tokens.cached},
                "completion_tokens": tokens.output,
                "total_tokens": tokens.input + tokens.cached + tokens.output,
            }
            yield self._chunk(choices=[], usage=usage)
        yield b"data: [DONE]\n\n"

    def _delta(self, delta, finish_reason=None):
        return self._chunk(choices=[{"index": 0, "delta": delta, "finish_reason": finish_reason}])

    def _chunk(self, **fields):
        return self._frame({**self.head, "object": "chat.completion.chunk", **fields})

    def _frame(self, value):
        return f"data: {json.dumps(value)}\n\n".encode()


DIALECTS = {"/v1/messages": Messages, "/v1/responses": Responses, "/v1/chat/completions": ChatCompletions}
