"""The server, with a route that tells how many deltas it has rendered."""

from turnwire import create_app
from turnwire.adapters import Text
from turnwire.api.chat.frames import Frames

app = create_app()
rendered = {"deltas": 0}
render = Frames.__call__


def counting(frames, event):
    rendered["deltas"] += isinstance(event, Text)
    return render(frames, event)


Frames.__call__ = counting
app.add_url_rule("/rendered", "rendered", lambda: rendered)
