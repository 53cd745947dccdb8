revocations: revoked.txt
default:
  algorithm: cloudflare
  keys: [{ name: 2026-12, secretFile: secret }]
  methods: [GET]
