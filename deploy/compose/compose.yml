# A relay under replayed load, with live dashboards at http://localhost:3000:
#
#   docker compose --file deploy/compose/compose.yml up --build
#
# This is a showcase. No real peer can reach the relay, and the loads stop after an hour.
name: mcptt-relay

x-relay: &relay
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-load: &load
  <<: *relay
  # A load plays both ends of its calls on the relay's loopback.
  network_mode: service:relay
  depends_on:
    relay:
      condition: service_healthy
  volumes:
    - ../../samples:/samples:ro

services:
  relay:
    <<: *relay
    volumes:
      - ./relay.toml:/etc/mcptt-relay/relay.toml:ro
      - state:/var/lib/mcptt-relay
    healthcheck:
      test: [CMD, /usr/bin/mcptt-relay, calls, list, --target, "http://127.0.0.1:9380"]
      interval: 5s

  load-north:
    <<: *load
    command: replay /samples/demo.pcapng --target http://127.0.0.1:9380 --partner north --copies 40 --duration 1h

  load-south:
    <<: *load
    command: replay /samples/demo.pcapng --target http://127.0.0.1:9380 --partner south --copies 10 --duration 1h

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../../grafana/alerts.yml:/etc/prometheus/alerts.yml:ro

  grafana:
    image: grafana/grafana:12.0.2
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /usr/share/mcptt-relay/dashboards/overview.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    volumes:
      - ../../grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ../../grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ../../grafana/dashboards:/usr/share/mcptt-relay/dashboards:ro

volumes:
  state:
