default:
  algorithm: s3
  # The access key id that your SDK signs links with, and a file with its secret. You can make both up.
  keys: [{ name: AKIDEXAMPLE, secretFile: secret }]
  methods: [GET]

buckets:
  media:
    url: https://media.s3.eu-west-1.amazonaws.com
    region: eu-west-1
    # A real access key that may read the bucket. Only nginx needs it.
    keys: [{ name: AKIDNGINX, secretFile: s3-secret }]
