# scripts/demo makes a new secret on every run.
default:
  algorithm: allow
exceptions:
  - path: /files/
    algorithm: cloudflare
    secretFile: secret
  - path: /stream/
    algorithm: cloudflare
    secretFile: secret
    session: { secretFile: session-secret }
  - path: /named/
    algorithm: edgecdnx
    keys: [{ name: current, secretFile: secret }]
  - path: /akamai/
    algorithm: akamai
    secretFile: secret
  - path: /private/
    algorithm: deny
