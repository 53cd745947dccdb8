default:
  algorithm: jwt
  jwksFile: jwks.json
  from: [header]
  methods: [GET]
  # The provider's keys sign tokens for other applications too.
  claims: { iss: "https://login.example.com/", aud: media }
  pathClaim: false
