# One of everything, on one machine. docs/deployment.md says how to start it.
# The passwords go into URLs, so keep them to letters and digits.
name: segmentd

services:
  segmentd:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      SEGMENTD_ADMIN_KEY: ${SEGMENTD_ADMIN_KEY:?}
      SEGMENTD_CLICKHOUSE_URL: http://segmentd:${CLICKHOUSE_PASSWORD:?}@clickhouse:8123
      SEGMENTD_MONGODB_URL: mongodb://segmentd:${MONGODB_PASSWORD:?}@mongodb:27017/?replicaSet=segmentd
      SEGMENTD_REDIS_URL: redis://:${REDIS_PASSWORD:?}@redis:6379
      SEGMENTD_OTLP_ENDPOINT: http://collector:4317
    ports:
      - 127.0.0.1:7433:7433
    read_only: true
    # For the cache of contacts. Its files have no names, and go when the process does.
    volumes:
      - /tmp
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Shutting down takes up to 25 seconds.
    stop_grace_period: 30s
    depends_on:
      clickhouse: { condition: service_healthy }
      mongodb: { condition: service_healthy }
      redis: { condition: service_healthy }
      collector: { condition: service_started }
    restart: unless-stopped

  clickhouse:
    image: clickhouse/clickhouse-server:26.11
    environment:
      CLICKHOUSE_USER: segmentd
      CLICKHOUSE_PASSWORD: ${CLICKHOUSE_PASSWORD:?}
      # Lets this user make the analysts' users.
      CLICKHOUSE_DEFAULT_ACCESS_MANAGEMENT: "1"
    ports:
      - 127.0.0.1:8123:8123
    volumes:
      - clickhouse:/var/lib/clickhouse
    # Lets it run scans at a lower priority than small reads.
    cap_add: [SYS_NICE]
    ulimits:
      nofile: 262144
    healthcheck:
      test: [CMD, wget, --quiet, --spider, "http://127.0.0.1:8123/ping"]
      interval: 5s
      start_period: 2m
    restart: unless-stopped

  mongodb:
    image: mongo:6.0
    environment:
      MONGO_INITDB_ROOT_USERNAME: segmentd
      MONGO_INITDB_ROOT_PASSWORD: ${MONGODB_PASSWORD:?}
    # A replica set with passwords needs a key for its members. A set of one shares it with nobody.
    entrypoint:
      - bash
      - -ec
      - |
        head -c 48 /dev/urandom | base64 >/run/member.key
        chown mongodb /run/member.key
        chmod 400 /run/member.key
        exec docker-entrypoint.sh mongod --replSet segmentd --keyFile /run/member.key --bind_ip_all
    volumes:
      - mongodb:/data/db
    healthcheck:
      # Commits are transactions, which need a replica set. The first check starts it.
      test:
        - CMD
        - mongosh
        - --quiet
        - --eval
        - |
          db.getSiblingDB("admin").auth("segmentd", process.env.MONGO_INITDB_ROOT_PASSWORD);
          if (!db.hello().setName) {
            rs.initiate({ _id: "segmentd", members: [{ _id: 0, host: "mongodb:27017" }] });
          }
          quit(db.hello().isWritablePrimary ? 0 : 1);
      interval: 10s
      start_period: 2m
    restart: unless-stopped

  redis:
    image: redis:6.2
    # It holds nothing that needs saving.
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?}
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
    restart: unless-stopped

  collector:
    image: otel/opentelemetry-collector:0.129.1
    volumes:
      - ./compose/collector.yaml:/etc/otelcol/config.yaml:ro
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./compose/prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ./alerts.yaml:/etc/alerts.yaml:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.3.1
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/dashboards/segmentd.json
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - ./compose/grafana-datasources.yaml:/etc/grafana/provisioning/datasources/segmentd.yaml:ro
      - ./compose/grafana-dashboards.yaml:/etc/grafana/provisioning/dashboards/segmentd.yaml:ro
      - ./dashboard.json:/etc/dashboards/segmentd.json:ro
      - grafana:/var/lib/grafana
    restart: unless-stopped

volumes:
  clickhouse:
  mongodb:
  prometheus:
  grafana:
