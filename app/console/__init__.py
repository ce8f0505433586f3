"""The web console: a static client of the chat API, for developers, built from the element's modules.

Start with `static/main.js`. `static/page.js` sets up what it shares with the element, and `routes.py` serves
the files.
"""

from .routes import blueprint

__all__ = ["blueprint"]
