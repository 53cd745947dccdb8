default:
  algorithm: cloudflare
  secretFile: secret
