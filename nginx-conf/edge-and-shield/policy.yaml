# The edges and the shield use this same policy, with the same secrets.
default:
  algorithm: cloudflare
  secretFile: secret
  methods: [GET]
  session: { secretFile: session-secret, carrier: playlist }
  # Players add these with values of their own, so each request would otherwise miss both caches.
  removeParams: [CMCD, _HLS_primary_id]
