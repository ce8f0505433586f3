"""gunicorn's settings, worked out from ours. Import them all into a config file, and override any."""

import math
import sys

from .gunicorn import INTERRUPT_SECONDS
from .gunicorn_handover import prepare_handovers
from .gunicorn_reload import guard_reloads
from .settings import ConfigError
from .settings_loader import has_prefixed_port, load_with

try:
    # The application may be a host. PORT is its server's port too, as it is by gunicorn's own default.
    _settings = load_with(() if has_prefixed_port() else {"port"})
except ConfigError as error:
    sys.exit(f"Error: {error}")

bind = _settings.address
workers = _settings.workers
worker_class = "turnwire.gunicorn.Worker"
graceful_timeout = math.ceil(_settings.drain_seconds) + INTERRUPT_SECONDS + 2
keepalive = 75  # longer than proxies keep an idle connection, so that the proxy closes it first
control_socket_disable = True
on_starting = prepare_handovers
when_ready = guard_reloads
