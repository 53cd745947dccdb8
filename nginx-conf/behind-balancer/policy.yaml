default:
  algorithm: edgecdnx
  keys: [{ name: k1, secretFile: secret }]
  bindClientIp: true
  methods: [GET]
