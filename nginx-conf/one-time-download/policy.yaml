# Links for one file and one expiry are the same link, unless something else that is signed
# differs. So sign the order's number too: /book.pdf?order=1001
default:
  algorithm: bunny
  secretFile: secret
  methods: [GET]
  maxClients: 1
  maxTtl: 3600
  denyCode: 410
