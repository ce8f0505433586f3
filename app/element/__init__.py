"""`<turnwire-chat>`: the chat for a host's own pages, whose modules the console is built from too.

Start with `static/element.js`, then `static/conversation.js`. `static/client` calls the API and reads
streams, `static/transcript` draws messages, and `static/composer` is the message box. `routes.py` serves the
files, and `markdown.py` renders in the process that `renderer.py` starts.
"""

from .routes import blueprint

__all__ = ["blueprint"]
