default:
  algorithm: cloudflare
  secretFile: secret
exceptions:
  - path: /public/
    algorithm: allow
