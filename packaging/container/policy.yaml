default:
  algorithm: cloudflare
  secretEnv: URL_SECRET
  methods: [GET]
