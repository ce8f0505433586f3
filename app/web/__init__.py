"""What all protocols share, and the three routes that belong to none: health, metrics and OpenAPI.

Start with `routing.py`, which takes every request through the same steps: `access.py` identifies the
caller, `teardown.py` has the host give back what it holds, `parsing.py` reads the request, and
`responses.py` or `problems.py` writes the reply.
"""
