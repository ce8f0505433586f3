# Turnwire on PostgreSQL. A file `.env` beside this one holds POSTGRES_PASSWORD and the agents' secrets.
services:
  turnwire:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    env_file: .env
    environment:
      TURNWIRE_CONFIG: /etc/turnwire.toml
      TURNWIRE_DATABASE_URL: postgresql://turnwire@postgres/turnwire
      # The password is not in the URL, where it would have to be escaped.
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it in deploy/.env}
    ports:
      - 127.0.0.1:5002:5002
    volumes:
      - home:/home/turnwire
      - ./turnwire.toml:/etc/turnwire.toml:ro
    depends_on:
      postgres:
        condition: service_healthy
    # This must exceed drain_seconds plus the few seconds that interrupting the last turns takes.
    stop_grace_period: 150s
    # Agents with sandbox = true need these, which weaken the container's own confinement.
    # security_opt: [seccomp=unconfined, apparmor=unconfined, systempaths=unconfined]
    ulimits:
      nofile: 65536
    restart: unless-stopped

  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: turnwire
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in deploy/.env}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      # Check over TCP, because a new database first runs for a moment on its Unix socket alone.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=turnwire]
      interval: 2s
      retries: 30
    restart: unless-stopped

volumes:
  home:
  database:
