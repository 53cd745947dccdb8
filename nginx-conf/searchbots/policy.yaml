default:
  algorithm: cloudflare
  secretFile: secret
  methods: [GET]
  fallback:
    algorithm: searchbots
    rangeFiles: [googlebot.json]
    methods: [GET]
