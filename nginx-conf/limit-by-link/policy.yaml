default:
  algorithm: cloudflare
  secretFile: secret
  methods: [GET]
