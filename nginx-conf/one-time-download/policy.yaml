# Two buyers of one file in the same second would get the same link. So sign the order's number
# too, as in /book.pdf?order=1001. This uses bunny because that format signs the query.
default:
  algorithm: bunny
  secretFile: secret
  methods: [GET]
  maxClients: 1    # addresses for each link
  maxTtl: 3600     # refuses a link that has more than an hour left
  denyCode: 410
