default:
  algorithm: cloudflare
  secretFile: secret
  methods: [GET]
  # nginx signs each URL in the playlist, so the player needs no setting and the browser no cookie.
  session: { secretFile: session-secret, carrier: playlist }
  # Players add these with values of their own, so each request would otherwise miss a proxy_cache.
  removeParams: [CMCD, _HLS_primary_id]
exceptions:
  # The other way: the playlist sets a cookie. The player must be told to send it: see docs/streaming.md.
  - path: /channels/
    algorithm: cloudflare
    secretFile: secret
    methods: [GET]
    removeParams: [CMCD, _HLS_primary_id]
    session:
      secretFile: session-secret
      # Browsers that block third-party cookies may still keep a partitioned one.
      cookie: { partitioned: true }
