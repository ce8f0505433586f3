"""What the protocols of ready-made chat front ends share: the Vercel AI SDK's, and AG-UI.

Their clients pick the ids, keep the conversation as a list of messages, and end a request at each approval.
Start with `outline.py`, which gives each piece of an answer an id that never changes. `legs.py` streams a
turn from one approval to the next, and `chats.py` leads from a client's ids to the engine.
"""
