# A whole stack to try delagd with: docker compose -f deploy/compose/compose.yaml up --build
# Nothing here has a password, so every port is published on loopback only.
name: delagd
services:
  elasticsearch:
    image: elasticsearch:8.17.0
    environment:
      discovery.type: single-node
      xpack.security.enabled: "false"
      ES_JAVA_OPTS: -Xms1g -Xmx1g
    volumes: [spans:/usr/share/elasticsearch/data]
    healthcheck:
      test: [CMD, curl, --fail, --silent, "http://localhost:9200/_cluster/health?wait_for_status=yellow"]
      interval: 5s
      retries: 60

  jaeger:
    image: jaegertracing/jaeger:2.20.0
    command: [--config, /etc/jaeger/config.yaml]
    volumes: [./jaeger.yaml:/etc/jaeger/config.yaml:ro]
    ports: ["127.0.0.1:16686:16686", "127.0.0.1:4317:4317", "127.0.0.1:4318:4318"]
    depends_on:
      elasticsearch: {condition: service_healthy}

  delagd:
    image: delagd:0.3.0
    build: {context: ../.., dockerfile: deploy/Dockerfile}
    pull_policy: build
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    restart: unless-stopped
    # The folder, not the file: an editor that saves by renaming would leave a mounted file as it was.
    volumes: [./delagd:/etc/delagd:ro, history:/var/lib/delagd]
    ports: ["127.0.0.1:11155:11155"]

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/rules.yaml:/etc/prometheus/rules.yaml:ro
      - metrics:/prometheus
    ports: ["127.0.0.1:9090:9090"]

  alertmanager:
    image: prom/alertmanager:v0.28.1
    volumes: [../alertmanager/alertmanager.yaml:/etc/alertmanager/alertmanager.yml:ro]
    ports: ["127.0.0.1:9093:9093"]

volumes:
  spans:
  history:
  metrics:
