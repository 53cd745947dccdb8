default:
  algorithm: jwt
  secretFile: secret
  methods: [GET]
  viewer: sub
