# Targets: operator, node, and workload (the client of the Kubernetes tests).

FROM rust:1.95-bookworm AS source
WORKDIR /src
COPY . .

FROM source AS build
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked -p slotwise -p slotwise-node \
    && cp target/release/slotwise target/release/slotwise-node /usr/local/bin/

FROM source AS build-workload
RUN cargo build --release --locked -p slotwise-e2e --bin workload

# The node links to libstdc++.
FROM debian:bookworm-slim AS base
RUN install -d -o 65532 -g 65532 /data
USER 65532:65532

FROM base AS workload
COPY --from=build-workload /src/target/release/workload /usr/local/bin/
ENTRYPOINT ["workload"]

FROM base AS node
COPY --from=build /usr/local/bin/slotwise-node /usr/local/bin/
WORKDIR /data
EXPOSE 6379 16379
ENTRYPOINT ["slotwise-node"]

FROM base AS operator
# For S3 over HTTPS.
COPY --from=source /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /usr/local/bin/slotwise /usr/local/bin/
ENTRYPOINT ["slotwise"]
CMD ["operator"]
