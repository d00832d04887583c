# One of everything, for trying the service on real servers:
#   CLICKHOUSE_PASSWORD=... docker compose -f deploy/compose.yaml up
services:
  segmentd:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      SEGMENTD_CLICKHOUSE_URL: http://segmentd:${CLICKHOUSE_PASSWORD:?}@clickhouse:8123
      SEGMENTD_MONGODB_URL: mongodb://mongodb:27017/?replicaSet=segmentd
      SEGMENTD_REDIS_URL: redis://redis:6379
    ports:
      # The service has no authentication, so it is published on loopback only.
      - 127.0.0.1:7433:7433
    depends_on:
      clickhouse: { condition: service_healthy }
      mongodb: { condition: service_healthy }
      redis: { condition: service_started }
    restart: unless-stopped

  clickhouse:
    image: clickhouse/clickhouse-server:26.11
    environment:
      CLICKHOUSE_USER: segmentd
      CLICKHOUSE_PASSWORD: ${CLICKHOUSE_PASSWORD:?}
    volumes:
      - clickhouse:/var/lib/clickhouse
    healthcheck:
      test: [CMD, wget, --quiet, --spider, "http://127.0.0.1:8123/ping"]
      interval: 2s
      retries: 30

  mongodb:
    image: mongo:6.0
    command: [--replSet, segmentd, --bind_ip_all]
    volumes:
      - mongodb:/data/db
    healthcheck:
      # Commits are transactions, which need a replica set. The first check starts it.
      test:
        - CMD
        - mongosh
        - --quiet
        - --eval
        - >-
          try { rs.status() }
          catch { rs.initiate({ _id: "segmentd", members: [{ _id: 0, host: "mongodb:27017" }] }) }
          quit(db.hello().isWritablePrimary ? 0 : 1)
      interval: 2s
      retries: 30

  redis:
    image: redis:6.2
    # It holds only leases.
    command: [redis-server, --save, ""]

volumes:
  clickhouse:
  mongodb:
