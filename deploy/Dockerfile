# From the repository's root: docker build -f deploy/Dockerfile -t segmentd .

# Not the slim image, which has no C compiler. Both stages are Debian 12, so their glibc agrees.
FROM rust:1.95-bookworm AS build
WORKDIR /src
# The manifest names these targets, which are not built here.
RUN mkdir -p tests/it loadtest && touch tests/it/main.rs loadtest/main.rs
COPY Cargo.toml Cargo.lock build.rs ./
COPY proto proto
COPY clickhouse clickhouse
COPY src src
# The caches keep compiled dependencies between builds. Cargo goes by the times of files, so it
# could take the cached build of another checkout for this one: hence the touch.
RUN --mount=type=cache,target=/usr/local/cargo/registry,sharing=locked \
    --mount=type=cache,target=/src/target,sharing=locked \
    touch build.rs src/lib.rs src/main.rs \
    && cargo build --release --locked --bin segmentd \
    && cp target/release/segmentd /segmentd

FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /segmentd /usr/local/bin/segmentd
# By number, or Kubernetes cannot tell that it is not root.
USER 65532:65532
ENV SEGMENTD_LISTEN=0.0.0.0:7433 \
    SEGMENTD_METRICS_LISTEN=0.0.0.0:7434
EXPOSE 7433 7434
ENTRYPOINT ["/usr/local/bin/segmentd"]
CMD ["serve"]
