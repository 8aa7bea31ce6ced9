# Two equal nodes, on ports 8081 and 8082, and their database. From a checkout:
#   export FETCHYARD_API_KEY=$(openssl rand -hex 24) POSTGRES_PASSWORD=$(openssl rand -hex 24)
#   docker compose -f config/compose.cluster.yaml up
name: fetchyard-cluster

x-node: &node
  build: ..
  environment:
    FETCHYARD_API_KEY: ${FETCHYARD_API_KEY:?set it to a long random string}
    FETCHYARD_DATABASE_URL: postgres://fetchyard:${POSTGRES_PASSWORD}@database/fetchyard
  depends_on:
    database: { condition: service_healthy }
  restart: unless-stopped

services:
  node-a:
    <<: *node
    ports: ["127.0.0.1:8081:8080"]

  node-b:
    <<: *node
    ports: ["127.0.0.1:8082:8080"]

  database:
    image: postgres:18
    environment:
      POSTGRES_USER: fetchyard
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it to a long random string of letters and digits}
    healthcheck:
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "fetchyard"]
      interval: 2s
      retries: 30
    volumes: ["database:/var/lib/postgresql"]
    restart: unless-stopped

volumes:
  database:
