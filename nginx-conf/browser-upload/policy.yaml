# Your application chooses the path, and signs the largest size and the type. docs/recipes.md has the claims.
default:
  algorithm: jwt
  secretFile: secret
  methods: [PUT]
  maxUses: 1      # so that nobody replaces a file after you have checked it
  maxTtl: 3600    # refuses a link that has more than an hour left
