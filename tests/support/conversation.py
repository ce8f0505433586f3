"""A client of the Conversations API, for one conversation."""

CONVERSATIONS = "/api/chat/conversations"


class Conversation:
    def __init__(self, client, agent="scripted"):
        self.client = client
        self.id = client.post(CONVERSATIONS, {"agent_id": agent}).json()["id"]
        self.path = f"{CONVERSATIONS}/{self.id}"

    def record(self):
        return self.client.get(self.path).json()

    def history(self):
        return [(message["role"], message["content"]) for message in self.record()["messages"]]

    def act(self, verb, **fields):
        return self.client.post(f"/api/chat/messages/{verb}", {"conversation_id": self.id, **fields})

    def welcome(self, **fields):
        return self.client.post("/api/chat/welcome", {"conversation_id": self.id, **fields})

    def send(self, content):
        body = {"conversation_id": self.id, "content": content}
        return self.client.sse("POST", "/api/chat/messages/stream", body)

    def say(self, content):
        return self.send(content).finish()

    def watch(self, after="", via=None):
        return (via or self.client).sse("GET", f"/api/chat/sessions/{self.id}/stream?after={after}")


def tokens(stream):
    return "".join(data["content"] for data in stream.data("token"))
