"""The server, with a route that tells what its worker's memory is used for."""

import gc
import sys

from greenlet import greenlet

from turnwire import create_app

app = create_app()


@app.get("/alive")
def alive():
    """The engine's own greenlets began before `gc.freeze`, and are left out."""
    gc.collect()
    greenlets = sum(isinstance(each, greenlet) and bool(each) for each in gc.get_objects())
    return {"greenlets": greenlets, "blocks": sys.getallocatedblocks()}
