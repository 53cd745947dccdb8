default:
  algorithm: cdn77
  type: PATH
  secretFile: secret
  methods: [GET]
