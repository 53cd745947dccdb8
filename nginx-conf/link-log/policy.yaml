default:
  algorithm: jwt
  secretFile: secret
  methods: [GET]
  # Logs the token's "sub" claim as $signed_urls_viewer.
  viewer: sub
