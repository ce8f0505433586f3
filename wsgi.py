"""The application, for `gunicorn -c deploy/gunicorn.conf.py wsgi:app` and `flask --app wsgi run`."""

from turnwire import create_app

app = create_app()
