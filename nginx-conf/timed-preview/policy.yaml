# A visitor's token has the end of the preview in both "exp" and "signed_urls.sessionEnd".
# A subscriber's token has no sessionEnd.
default:
  algorithm: jwt
  secretFile: secret
  methods: [GET]
  session:
    secretFile: session-secret
    carrier: playlist
    ttl: 21600    # without sessionEnd, a stream plays for six hours after "exp"
