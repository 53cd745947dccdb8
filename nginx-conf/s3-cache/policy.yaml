default:
  algorithm: s3
  # The access key id that your SDK signs with, and a file with its secret access key.
  keys: [{ name: AKIDEXAMPLE, secretFile: secret }]
  methods: [GET]
