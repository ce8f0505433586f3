"""For `gunicorn -c deploy/gunicorn.conf.py wsgi:app`.

It takes the address, the workers and the time for a drain from Turnwire's own settings. Any other
setting of gunicorn's may follow.
"""

from turnwire.gunicorn_conf import *  # noqa: F403
