# A trial on one machine: PostgreSQL with one table, Redis and a worker.
#   export FENCEPOST_HTTP_ADMIN_TOKEN=$(openssl rand -hex 16)
#   docker compose -f deploy/compose/compose.yaml up --build
name: fencepost

services:
  postgres:
    image: postgres:17
    command: [postgres, -c, wal_level=logical, -c, max_slot_wal_keep_size=4GB]
    environment:
      POSTGRES_USER: app
      # No port is published, so only this file's other services can use it.
      POSTGRES_PASSWORD: trial
    volumes:
      - ./schema.sql:/docker-entrypoint-initdb.d/schema.sql:ro
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, since the server that runs schema.sql listens on its socket alone.
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, app]
      interval: 2s
      retries: 30

  redis:
    image: redis:7
    command: [redis-server, --maxmemory-policy, noeviction]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 2s
      retries: 30

  worker:
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    environment:
      FENCEPOST_POSTGRES_URL: postgres://app:trial@postgres/app
      FENCEPOST_REDIS_URL: redis://redis:6379/0
      FENCEPOST_HTTP_ADMIN_TOKEN: ${FENCEPOST_HTTP_ADMIN_TOKEN:?set it to any secret; the status page asks for it}
    volumes:
      - ./fencepost.yaml:/etc/fencepost/fencepost.yaml:ro
    ports:
      - "127.0.0.1:9455:9455"
    depends_on:
      postgres: {condition: service_healthy}
      redis: {condition: service_healthy}
    restart: unless-stopped
    stop_grace_period: 45s
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

volumes:
  postgres:
