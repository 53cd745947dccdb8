# scripts/demo makes a new secret on every run.
default:
  algorithm: allow
exceptions:
  - path: /files/
    algorithm: cloudflare
    secretFile: secret
    methods: [GET]
  - path: /stream/
    algorithm: cloudflare
    secretFile: secret
    methods: [GET]
    session: { secretFile: session-secret, carrier: playlist }
    removeParams: [CMCD, _HLS_primary_id]
  - path: /named/
    algorithm: edgecdnx
    keys: [{ name: current, secretFile: secret }]
    methods: [GET]
  - path: /akamai/
    algorithm: akamai
    secretFile: secret
    methods: [GET]
  - path: /private/
    algorithm: deny
