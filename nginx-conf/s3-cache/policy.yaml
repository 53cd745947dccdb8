default:
  algorithm: s3
  keys: [{ name: AKIDEXAMPLE, secretFile: secret }]
  methods: [GET]
