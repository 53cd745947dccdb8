# The official nginx image, with the module loaded and signed-urls on PATH. See docs/containers.md.
#
#   docker build --build-arg NGINX_VERSION=1.30 --tag nginx-signed-urls .

ARG NGINX_VERSION=1.30
ARG NGINX_IMAGE=docker.io/library/nginx:${NGINX_VERSION}
ARG RUST_IMAGE=docker.io/library/rust:1.95-slim

FROM ${RUST_IMAGE} AS rust

# Built on the nginx image itself, so that the module fits its nginx and its libc.
FROM ${NGINX_IMAGE} AS build
# Debian's archive drops a version when it has a newer one, so a pin would soon break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        build-essential ca-certificates curl gpg libclang-dev libpcre2-dev libssl-dev zlib1g-dev \
    && rm -rf /var/lib/apt/lists/*
COPY --from=rust /usr/local/rustup /usr/local/rustup
COPY --from=rust /usr/local/cargo/bin /usr/local/cargo/bin
ENV RUSTUP_HOME=/usr/local/rustup PATH=/usr/local/cargo/bin:$PATH
WORKDIR /src
COPY . .
ARG NGINX_DOWNLOAD_URL
ARG NGINX_SOURCE_SHA256
RUN scripts/build --fetch

FROM ${NGINX_IMAGE}
COPY --from=build /src/dist/ngx_http_signed_urls_module.so /usr/lib/nginx/modules/
COPY --from=build /src/dist/signed-urls /usr/local/bin/
COPY --from=build /src/nginx-conf/snippets/ /etc/nginx/snippets/
RUN sed -i '1i load_module modules/ngx_http_signed_urls_module.so;' /etc/nginx/nginx.conf
