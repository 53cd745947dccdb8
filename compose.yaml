# Serves packaging/container/files on http://127.0.0.1:8080 to signed links only. See docs/containers.md.
services:
  nginx:
    build: .
    image: nginx-signed-urls
    environment:
      URL_SECRET: ${URL_SECRET:?set it to the secret that signs your links}
    ports:
      - 127.0.0.1:8080:8080
    volumes:
      - ./packaging/container/nginx.conf:/etc/nginx/nginx.conf:ro
      - ./packaging/container/policy.yaml:/etc/nginx/policy.yaml:ro
      - ./packaging/container/files:/srv/files:ro
    user: nginx
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
