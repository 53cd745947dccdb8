# Sign a new link for each press of Play, with the account in "sub" and a random "jti".
# Every link under this rule is a stream, so serve posters under another.
default:
  algorithm: jwt
  secretFile: secret
  methods: [GET]
  session: { secretFile: session-secret, carrier: playlist }
  viewer: sub
  maxStreams: 2
  # One link is one stream however many people play it, so limit its addresses too.
  maxClients: 3
  # After this many seconds of silence, a stream or an address no longer counts.
  idleTimeout: 60
