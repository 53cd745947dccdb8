default:
  algorithm: cloudflare
  secretFile: secret
  methods: [GET]
  session:
    secretFile: session-secret
    # Browsers that block third-party cookies may still keep a partitioned one.
    cookie: { partitioned: true }
