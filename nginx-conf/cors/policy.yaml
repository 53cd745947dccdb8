default:
  algorithm: cloudflare
  secretFile: secret
  methods: [GET]
  # The player needs no setting, and the browser no cookie.
  session: { secretFile: session-secret, carrier: playlist }
exceptions:
  # With a cookie instead. The player must then send credentials.
  - path: /channels/
    algorithm: cloudflare
    secretFile: secret
    methods: [GET]
    session:
      secretFile: session-secret
      # Browsers that block third-party cookies may still keep a partitioned one.
      cookie: { partitioned: true }
