# Give each token a random "jti". Without it, two people who ask for one file in the same second
# get the same link, and only one of them gets the file.
default:
  algorithm: jwt
  secretFile: secret
  methods: [GET]
  maxUses: 1
  # The same address may resume or repeat the download, until it has been silent for five minutes.
  # With 0, it gets one GET, and an interrupted download is lost.
  resumeWindow: 300
  maxTtl: 3600    # refuses a link that has more than an hour left
  denyCode: 410
