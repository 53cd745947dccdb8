tenant: $host
revocations: revoked.txt
default:
  algorithm: jwt
  keyDirectory: keys
  methods: [GET]
  viewer: sub
