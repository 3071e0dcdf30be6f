# A Prefect server on PostgreSQL, a worker for its pool, and a Dask cluster. docs/guides/deployment.md explains it.
# Only Prefect's pages are published, on loopback and behind a password. Dask runs whatever it is sent, so it
# stays on the containers' own network.
name: tfpipe

x-tfpipe: &tfpipe
  image: tfpipe
  pull_policy: never
  user: ${TFPIPE_USER:-1000:1000}
  init: true
  restart: unless-stopped

x-data: &data
  - ${TFPIPE_DATA:?the folder with study.toml and the recordings}:/data

x-client: &client
  PREFECT_API_URL: http://prefect:4200/api
  PREFECT_API_AUTH_STRING: ${PREFECT_LOGIN:?user:password for Prefect}

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: prefect
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?letters and digits}
    volumes:
      - postgres:/var/lib/postgresql/data
    networks: [database]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, prefect]
      interval: 5s
      retries: 30

  prefect:
    <<: *tfpipe
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: prefect server start --host 0.0.0.0 --port 4200
    environment:
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://prefect:${POSTGRES_PASSWORD}@postgres/prefect
      PREFECT_SERVER_API_AUTH_STRING: ${PREFECT_LOGIN}
      PREFECT_SERVER_UI_API_URL: http://127.0.0.1:4200/api
    ports:
      - 127.0.0.1:4200:4200
    networks: [default, database]
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:4200/api/health')"]
      interval: 5s
      retries: 60

  pool:
    <<: *tfpipe
    command: prefect worker start --pool tfpipe --type process
    environment:
      <<: *client
      TFPIPE_FOLDER: /data
      TFPIPE_SCHEDULER: tcp://scheduler:8786
    volumes: *data
    depends_on:
      prefect: {condition: service_healthy}

  scheduler:
    <<: *tfpipe
    command: dask scheduler --host scheduler --port 8786 --no-dashboard --dashboard-address 127.0.0.1:0

  worker:
    <<: *tfpipe
    command: >-
      dask worker tcp://scheduler:8786 --nworkers 1 --nthreads 1 --memory-limit ${WORKER_MEMORY:-2GB}
      --interface eth0 --no-dashboard --dashboard-address 127.0.0.1:0
    volumes: *data
    depends_on: [scheduler]
    deploy:
      replicas: ${WORKERS:-2}

networks:
  database:
    internal: true

volumes:
  postgres:
