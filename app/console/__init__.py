"""The web console: a static client of the chat API, and the route that renders its Markdown.

Start with `static/main.js`. `static/client` calls the API and reads streams, and `static/transcript` draws
answers. `routes.py` serves the files, and `markdown.py` renders in the process that `renderer.py` starts.
"""

from .routes import blueprint

__all__ = ["blueprint"]
