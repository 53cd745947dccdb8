# Sign the order's number in "jti".
default:
  algorithm: jwt
  secretFile: secret
  methods: [GET, POST]    # POST is the click on the button
  viewer: jti             # puts the order in $signed_urls_viewer, even when the link has expired
  maxUses: 5
