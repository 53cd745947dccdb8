default:
  algorithm: cloudflare
  secretFile: secret
  fallback:
    algorithm: searchbots
    rangeFiles: [googlebot.json]
