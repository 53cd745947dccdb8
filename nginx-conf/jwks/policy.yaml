default:
  algorithm: jwt
  jwksFile: jwks.json
  from: [header]
  methods: [GET]
  # The provider's keys sign tokens for other applications too. If yours have no aud,
  # require client_id (Cognito) or azp (Keycloak) in its place.
  claims: { iss: "https://login.example.com/", aud: media }
  pathClaim: false
