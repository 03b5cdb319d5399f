# A gateway with Redis and Jaeger: docker compose -f deploy/compose.yaml up -d
# Only the agents' port is open to other hosts. The console is at https://localhost:7444/console/.
name: yakgate

services:
  gateway:
    build: {context: .., dockerfile: deploy/Dockerfile}
    environment:
      YAKGATE_STORE: redis://redis:6379
      YAKGATE_OPS_LISTEN: ":7445"
      YAKGATE_LOG_FORMAT: json
      YAKGATE_JAEGER_URL: http://localhost:16686
      OTEL_EXPORTER_OTLP_ENDPOINT: http://jaeger:4318
      OTEL_EXPORTER_OTLP_PROTOCOL: http/protobuf
    ports: ["7443:7443", "127.0.0.1:7444:7444", "127.0.0.1:7445:7445"]
    volumes: ["gateway:/var/lib/yakgate"]
    depends_on:
      redis: {condition: service_healthy}
      jaeger: {condition: service_started}
    stop_grace_period: 90s
    restart: unless-stopped

  redis:
    image: redis:8
    command: [redis-server, --appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction]
    volumes: ["redis:/data"]
    healthcheck:
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]
      interval: 2s
      retries: 30
    restart: unless-stopped

  # It keeps traces in memory.
  jaeger:
    image: jaegertracing/jaeger:2.12.0
    ports: ["127.0.0.1:16686:16686"]
    restart: unless-stopped

volumes:
  gateway:
  redis:
