# A whole platform on one machine. `./make-env example.com` writes the .env that this reads.
name: tenantry

x-postgres: &postgres
  image: postgres:18
  restart: unless-stopped
  shm_size: 256mb
  stop_grace_period: 1m
  networks: [data]
  healthcheck:
    # Over TCP, because the server that runs during the first start listens only on its socket.
    test: [CMD, pg_isready, --host=127.0.0.1, --username=postgres]
    interval: 2s
    retries: 60

x-tenantry: &tenantry
  image: tenantry:local
  build:
    context: ../../..
    dockerfile: ops/deploy/Dockerfile
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  catalog:
    <<: *postgres
    environment:
      POSTGRES_DB: tenantry
      POSTGRES_PASSWORD: ${CATALOG_PASSWORD:?run ./make-env}
    volumes: ["catalog:/var/lib/postgresql"]

  cluster:
    <<: *postgres
    # Moving a tenant away while it is in use needs logical replication.
    command: [postgres, -c, max_connections=200, -c, wal_level=logical]
    environment:
      POSTGRES_PASSWORD: ${CLUSTER_PASSWORD:?run ./make-env}
    volumes: ["cluster:/var/lib/postgresql"]

  tenantry:
    <<: *tenantry
    restart: unless-stopped
    # Requests get 25 s to finish.
    stop_grace_period: 35s
    depends_on:
      catalog: { condition: service_healthy }
      cluster: { condition: service_healthy }
    environment:
      TENANTRY_CATALOG_URL: postgres://postgres:${CATALOG_PASSWORD:?run ./make-env}@catalog/tenantry
      TENANTRY_MASTER_KEY: ${TENANTRY_MASTER_KEY:?run ./make-env}
      TENANTRY_ADMIN_TOKEN: ${TENANTRY_ADMIN_TOKEN:?run ./make-env}
      TENANTRY_BASE_DOMAIN: ${TENANTRY_BASE_DOMAIN:?run ./make-env}
      TENANTRY_RESERVED_SLUGS: www,console
      TENANTRY_TRUSTED_PROXIES: 172.28.74.100
      # The gateway, for applications in the network tenantry_data.
      TENANTRY_SQL_LISTEN: 0.0.0.0:7402
      TENANTRY_SQL_ADDRESS: tenantry:7402
      # On the same disk as the data. Name a bucket before you rely on it.
      TENANTRY_BACKUP_URL: ${TENANTRY_BACKUP_URL:-file:///var/backups/tenantry}
      # A bucket, if Supabase tenants store files.
      TENANTRY_FILES_URL:
      AWS_ACCESS_KEY_ID:
      AWS_SECRET_ACCESS_KEY:
    ports: ["127.0.0.1:7400:7400"]
    networks: [data, edge]
    volumes: ["backups:/var/backups/tenantry", "scratch:/var/cache/tenantry"]

  caddy:
    image: caddy:2
    restart: unless-stopped
    cap_drop: [ALL]
    cap_add: [NET_BIND_SERVICE]
    security_opt: ["no-new-privileges:true"]
    depends_on:
      tenantry: { condition: service_healthy }
    environment:
      TENANTRY_BASE_DOMAIN: ${TENANTRY_BASE_DOMAIN:?run ./make-env}
      TENANTRY_ROUTER: tenantry:7401
      TENANTRY_ADMIN: tenantry:7400
      OPERATOR_NETWORKS: ${OPERATOR_NETWORKS:-127.0.0.1}
      CADDY_OPTIONS: ${CADDY_OPTIONS:-}
    ports: ["80:80", "443:443", "443:443/udp"]
    networks:
      edge:
        # Fixed, so that tenantry can trust this address alone.
        ipv4_address: 172.28.74.100
    volumes: ["../tls/Caddyfile:/etc/caddy/Caddyfile:ro", "certificates:/data"]

  # The command line: docker compose run --rm cli tenant list
  cli:
    <<: *tenantry
    profiles: [cli]
    command: [status]
    healthcheck: { disable: true }
    environment:
      TENANTRY_URL: http://tenantry:7400
      TENANTRY_TOKEN: ${TENANTRY_ADMIN_TOKEN:?run ./make-env}
    networks: [data]

networks:
  data:
    internal: true
  edge:
    ipam:
      config: [{ subnet: 172.28.74.0/24 }]

volumes:
  backups:
  catalog:
  certificates:
  cluster:
  scratch:
