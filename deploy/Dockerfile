# From the project's root: docker build -f deploy/Dockerfile -t turnwire .
FROM python:3.11-slim AS build
WORKDIR /source
COPY setup.cfg setup.py README.md ./
COPY app app
COPY adapters adapters
RUN python -m venv /opt/turnwire && /opt/turnwire/bin/pip install --no-cache-dir ".[postgres]"

FROM python:3.11-slim
# tini reaps the orphaned processes that agents' tools leave behind.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends bubblewrap git tini \
    && rm -r /var/lib/apt/lists \
    && useradd --create-home --uid 10001 turnwire \
    && install --directory --owner turnwire --mode 700 /home/turnwire/.turnwire
COPY --from=build /opt/turnwire /opt/turnwire
ENV PATH=/opt/turnwire/bin:$PATH
ENV TURNWIRE_HOST=0.0.0.0
USER turnwire
WORKDIR /home/turnwire
VOLUME /home/turnwire
EXPOSE 5002
HEALTHCHECK CMD ["python", "-c", "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.getenv('PORT', 5002))); c.request('GET', '/health'); exit(c.getresponse().status != 200)"]
ENTRYPOINT ["tini", "--", "turnwire"]
CMD ["serve"]
