default:
  algorithm: cloudflare
  secretFile: secret
  methods: [GET]
  # nginx signs each URL in the playlist, so the player needs no setting and the browser no cookie.
  session: { secretFile: session-secret, carrier: playlist }
exceptions:
  # The other way: the playlist sets a cookie. The player must be told to send it: see docs/streaming.md.
  - path: /channels/
    algorithm: cloudflare
    secretFile: secret
    methods: [GET]
    session:
      secretFile: session-secret
      # Browsers that block third-party cookies may still keep a partitioned one.
      cookie: { partitioned: true }
