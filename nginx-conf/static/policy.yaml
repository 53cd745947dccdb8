default:
  algorithm: cloudflare
  secretFile: secret
  methods: [GET]
exceptions:
  - path: /public/
    algorithm: allow
    methods: [GET]
