# Sign one link for each order, with the order's number in "jti", and store it. docs/recipes.md has the claims.
default:
  algorithm: jwt
  secretFile: secret
  methods: [GET]
  viewer: sub
  maxUses: 5         # leaves room for a mail scanner, whose GET is a use
  maxTtl: 2592000    # refuses a link that has more than 30 days left
