# podman build -t riffle .
# podman run -p 8080:8080 riffle proxy --listen :8080 --upstream http://origin.internal
FROM rust:1.95-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends cmake libclang-dev
WORKDIR /riffle
COPY . .
RUN scripts/package

FROM debian:bookworm-slim
COPY --from=build /riffle/target/package/*.deb /tmp/
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates /tmp/*.deb \
    && rm -r /tmp/*.deb /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home riffle \
    && install -d -o riffle /var/cache/riffle
USER 10001
WORKDIR /home/riffle
EXPOSE 8080
ENTRYPOINT ["riffle"]
CMD ["--help"]
