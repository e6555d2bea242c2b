# From the repository's root: docker build --file ops/deploy/Dockerfile --tag tenantry .

FROM rust:1.95-trixie AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo build --locked --profile dist --package tenantry \
    && cp target/dist/tenantry /usr/local/bin/

FROM debian:trixie-slim
# PostgreSQL's own repository has the programs of every version, and tenantry takes those that fit a cluster. It drops
# superseded packages, as Debian's does, so a pinned version would soon break the build. The servers and the locales
# are for replaying archives.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates curl locales-all postgresql-common \
    && echo 'create_main_cluster = false' >> /etc/postgresql-common/createcluster.conf \
    && /usr/share/postgresql-common/pgdg/apt.postgresql.org.sh -y \
    && apt-get install --yes --no-install-recommends \
        postgresql-15 postgresql-16 postgresql-17 postgresql-18 \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 tenantry \
    && useradd --uid 10001 --gid 10001 --create-home --shell /usr/sbin/nologin tenantry \
    && install --directory --owner 10001 --group 10001 --mode 700 /var/backups/tenantry /var/cache/tenantry
COPY --from=build /usr/local/bin/tenantry /usr/local/bin/

USER 10001:10001
ENV TENANTRY_ADMIN_LISTEN=0.0.0.0:7400
ENV TENANTRY_ROUTER_LISTEN=0.0.0.0:7401
ENV TENANTRY_LOG_FORMAT=json
ENV TENANTRY_SCRATCH_DIR=/var/cache/tenantry
EXPOSE 7400 7401 7402
HEALTHCHECK --interval=10s --timeout=3s --start-period=1m \
    CMD ["curl", "--fail", "--silent", "--noproxy", "*", "http://127.0.0.1:7401/readyz"]
ENTRYPOINT ["tenantry"]
CMD ["serve"]
