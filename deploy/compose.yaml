# A cluster on one host, on the simulated platform:
#   POSTGRES_PASSWORD=secret docker compose -f deploy/compose.yaml up --build
#   docker compose -f deploy/compose.yaml cp forwarder:/data/config .
# This file has been loaded by Compose's own library. No container engine has run it.
name: pawpaw

x-pawpaw: &pawpaw
  build: {context: .., dockerfile: deploy/Dockerfile}
  restart: unless-stopped
  volumes: [data:/data]

x-node: &node
  <<: *pawpaw
  environment:
    PAWPAW_DATABASE: postgres://pawpaw@postgres/pawpaw?sslmode=disable
    PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
  depends_on:
    postgres: {condition: service_healthy}

x-keeper: &keeper
  <<: *pawpaw
  command: [pawpaw-enclave, --role=keeper, --platform-key=platform.key, "--keepers=keeper0:7430,keeper1:7430,keeper2:7430", "--listen=:7430"]

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: pawpaw
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    volumes: [postgres:/var/lib/postgresql/data]
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=pawpaw]
      interval: 2s
      retries: 30

  keeper0: *keeper
  keeper1: *keeper
  keeper2: *keeper

  enclave0:
    <<: *pawpaw
    command: [pawpaw-enclave, --platform-key=platform.key, "--keepers=keeper0:7430,keeper1:7430,keeper2:7430", "--listen=unix:enclave0.sock"]
  enclave1:
    <<: *pawpaw
    command: [pawpaw-enclave, --platform-key=platform.key, "--keepers=keeper0:7430,keeper1:7430,keeper2:7430", "--listen=unix:enclave1.sock"]

  aggregator0:
    <<: *node
    command: [pawpaw, serve, --roles=aggregator, "--enclave=unix:enclave0.sock", "--cluster-listen=:7421", "--cluster-address=aggregator0:7421"]
  aggregator1:
    <<: *node
    command: [pawpaw, serve, --roles=aggregator, "--enclave=unix:enclave1.sock", "--cluster-listen=:7421", "--cluster-address=aggregator1:7421"]

  coordinator:
    <<: *node
    command: [pawpaw, serve, --roles=coordinator]
    deploy: {replicas: 2}

  forwarder:
    <<: *node
    # The port is published on the host's loopback only. Put a TLS proxy before it to go further.
    command: [pawpaw, serve, --roles=forwarder, --dir=config, "--listen=:7420", --behind-proxy, "--public-url=http://127.0.0.1:7420"]
    ports: ["127.0.0.1:7420:7420"]

volumes:
  data:
  postgres:
