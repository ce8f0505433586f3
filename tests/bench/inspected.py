"""The server, with routes that tell what its worker's memory is used for."""

import ctypes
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


@app.post("/trim")
def trim():
    """Have the C library return its free memory to the system. Only glibc can."""
    if malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        malloc_trim(0)
    return {}
