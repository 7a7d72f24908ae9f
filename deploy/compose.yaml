# docker compose -f deploy/compose.yaml up --build, then open http://127.0.0.1:3000
name: sortedf

x-sortedf: &sortedf
  image: sortedf:0.1.0
  pull_policy: never # The gateway service builds it.

services:
  gateway:
    <<: *sortedf
    build: {context: .., dockerfile: deploy/Dockerfile}
    environment:
      SORTEDF_BACKEND: http://engine:8000
      SORTEDF_KEEP_ALIVE: "15"
      SORTEDF_TIMEOUTS_DRAIN_S: "20"
    stop_grace_period: 25s
    ports: ["127.0.0.1:9000:9000"]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    depends_on: [engine]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9000/ready')"]
      interval: 5s
      start_period: 20m # A real engine may have to download its model.

  engine:
    <<: *sortedf
    command: [sortedf-load, engine, --host=0.0.0.0, --port=8000, --speed=10]

  # Bursts that overload the engine now and then, for about an hour.
  load:
    <<: *sortedf
    command:
      [sortedf-load, run, "--url=http://gateway:9000", --hide-lengths, --rate=8, --burstiness=0.02, --requests=30000]
    depends_on:
      gateway: {condition: service_healthy}

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes: ["./prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:12.2.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true" # As a viewer.
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/sortedf.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]
