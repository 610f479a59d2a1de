# From the repository's root: docker build -f docker/Dockerfile -t axisgate .
# For the other architecture, add --platform linux/arm64 or linux/amd64.
ARG BUILDER=rust:1.95-bookworm

# The builder compiles for the other architecture too, so nothing is emulated.
FROM --platform=$BUILDPLATFORM ${BUILDER} AS build
ARG TARGETARCH
RUN case "$TARGETARCH" in \
        amd64) cpu=x86_64 ;; \
        arm64) cpu=aarch64 ;; \
        *) echo "the image is for amd64 and arm64, not $TARGETARCH" >&2; exit 1 ;; \
    esac && echo $cpu >/cpu \
 && if ! command -v $cpu-linux-gnu-gcc; then \
        apt-get update && apt-get install -y --no-install-recommends "crossbuild-essential-$TARGETARCH"; \
    fi \
 && if [ ! -d "$(rustc --print sysroot)/lib/rustlib/$cpu-unknown-linux-gnu" ]; then \
        rustup target add $cpu-unknown-linux-gnu; \
    fi
WORKDIR /src
COPY Cargo.toml Cargo.lock gateway.toml ./
COPY src src
COPY docs/drives docs/drives
# Naming the target keeps the static flag away from build scripts and macros.
# The cache is for the dependencies; `touch` keeps it from serving an older gateway.
RUN --mount=type=cache,id=axisgate-${TARGETARCH},target=/src/target \
    target=$(cat /cpu)-unknown-linux-gnu gcc=$(cat /cpu)-linux-gnu-gcc && touch src/lib.rs \
 && TARGET_CC=$gcc RUSTFLAGS="-C target-feature=+crt-static -C linker=$gcc" \
    cargo build --release --locked --target "$target" \
 && install -D "target/$target/release/axisgate" /image/usr/bin/axisgate \
 && install -D -m 644 gateway.toml /image/etc/axisgate/gateway.toml \
 && mkdir /state

FROM scratch
COPY --from=build /image /
COPY --from=build --chown=65532:65532 /state /var/lib/axisgate
ENV PATH=/usr/bin \
    AXISGATE_CONFIG=/etc/axisgate/gateway.toml \
    AXISGATE__STATE_DIR=/var/lib/axisgate
USER 65532:65532
VOLUME /var/lib/axisgate
EXPOSE 5020 4840 8080
HEALTHCHECK --interval=10s --timeout=8s --start-period=10s CMD ["axisgate", "health", "--kill-hung"]
# There is no shell in between, so the stop signal reaches the gateway and it stops the axes.
ENTRYPOINT ["axisgate"]
CMD ["run"]
