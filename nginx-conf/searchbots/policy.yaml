default:
  algorithm: cloudflare
  secretFile: secret
  methods: [GET]
  # Tried when the request has no valid link.
  fallback:
    algorithm: searchbots
    rangeFiles: [googlebot.json]
    methods: [GET]
