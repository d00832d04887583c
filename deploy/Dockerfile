# From the repository's root: docker build -f deploy/Dockerfile .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock build.rs ./
COPY clickhouse clickhouse
COPY proto proto
COPY src src
# Cargo reads the manifest's other targets even when it builds none of them.
COPY tests/it/main.rs tests/it/main.rs
COPY loadtest/main.rs loadtest/main.rs
RUN cargo build --release --locked --bin segmentd

FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /src/target/release/segmentd /usr/local/bin/segmentd
ENV SEGMENTD_LISTEN=0.0.0.0:7433
EXPOSE 7433
ENTRYPOINT ["segmentd"]
CMD ["serve"]
