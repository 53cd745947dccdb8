# On a tag such as v0.2.0: builds the packages and the bare modules, and attaches them to a draft release.
name: release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  tag:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - run: scripts/release check "$GITHUB_REF_NAME"

  build:
    needs: tag
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
        system:
          - { kind: package, image: "debian:12" }
          - { kind: package, image: "debian:13" }
          - { kind: package, image: "ubuntu:24.04" }
          - { kind: module, image: "nginx:stable" }
          - { kind: module, image: "nginx:stable-alpine" }
          - { kind: module, image: "nginx:mainline" }
          - { kind: module, image: "nginx:mainline-alpine" }
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      # Not `container:`, since actions written in JavaScript do not run in Alpine on arm64.
      - run: docker run --rm --volume "$PWD:/src" --entrypoint /src/scripts/release-container "$IMAGE" "$KIND"
        env:
          IMAGE: ${{ matrix.system.image }}
          KIND: ${{ matrix.system.kind }}
      - uses: actions/upload-artifact@v4
        with:
          name: build-${{ strategy.job-index }}
          path: dist/release/
          if-no-files-found: error

  publish:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v4
        with:
          path: dist/release
          merge-multiple: true
      - run: scripts/release sums
      - run: gh release create "$GITHUB_REF_NAME" --draft --verify-tag --title "$GITHUB_REF_NAME" --notes-file CHANGELOG.md dist/release/*
        env:
          GH_TOKEN: ${{ github.token }}
