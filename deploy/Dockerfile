# From the top of the checkout: docker build --file deploy/Dockerfile --tag mcptt-relay:0.3.0 .

FROM rust:1.100-slim-bookworm AS build
# hadolint ignore=DL3008
RUN apt-get update && apt-get install --yes --no-install-recommends clang && rm -rf /var/lib/apt/lists/*
WORKDIR /src
COPY . .
# For `--version`: --build-arg MCPTT_RELAY_COMMIT="$(git rev-parse HEAD)"
ARG MCPTT_RELAY_COMMIT

RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --locked --release --features kernel --bin mcptt-relay \
    && install -D --strip target/release/mcptt-relay /out/mcptt-relay \
    && install -d /out/state

# glibc and libgcc, with no shell and no package manager.
FROM gcr.io/distroless/cc-debian12:nonroot
LABEL org.opencontainers.image.title="mcptt-relay" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /out/mcptt-relay /usr/bin/mcptt-relay
COPY --from=build --chown=65532:65532 /out/state /var/lib/mcptt-relay
COPY deploy/relay.toml /etc/mcptt-relay/relay.toml
ENV STATE_DIRECTORY=/var/lib/mcptt-relay
VOLUME /var/lib/mcptt-relay
# The API, its status listener, and the example's ports for SIP and SIP over TLS. None opens unless it is configured.
EXPOSE 9380 9381 5060 5060/udp 5062 5062/udp 5061 5063
USER 65532:65532
# Unless the image names its stop signal, Docker takes a reload's SIGHUP for a stop, and no longer restarts on a crash.
STOPSIGNAL SIGTERM
ENTRYPOINT ["/usr/bin/mcptt-relay"]
CMD ["serve", "--config", "/etc/mcptt-relay/relay.toml"]
