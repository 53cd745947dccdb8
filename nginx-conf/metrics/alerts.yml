groups:
  - name: signed-urls
    rules:
      - alert: SignedUrlsRefusingMany
        expr: >
          sum by (instance) (rate(signed_urls_requests_total{mode="on", status!~"valid|open"}[5m]))
          / sum by (instance) (rate(signed_urls_requests_total{mode="on"}[5m])) > 0.2
        for: 10m
        annotations:
          summary: Over a fifth of requests are refused. Check the signer's key and clock.

      - alert: SignedUrlsLinkShared
        expr: sum by (instance) (rate(signed_urls_requests_total{status="too_many_clients"}[5m])) > 1
        for: 10m
        annotations:
          summary: Links are in use at too many addresses. Look for their ids in the access log.

      - alert: SignedUrlsRevocationsStale
        expr: time() - signed_urls_revocations_read_timestamp_seconds > 300
        annotations:
          summary: nginx cannot read the revocations, so new ones have no effect. See its error log.

      - alert: SignedUrlsSyncStale
        expr: time() - signed_urls_sync_timestamp_seconds > 60
        for: 1m
        annotations:
          summary: This machine is not sharing its counts, so limits hold only for each machine. See the log of signed-urls sync.

      - alert: SignedUrlsPolicyFaulty
        expr: signed_urls_policy_faults > 0
        for: 5m
        annotations:
          summary: A policy or a key file does not load, so a change has had no effect. See nginx's error log.

      - alert: SignedUrlsZoneFull
        expr: increase(signed_urls_zone_evictions_total[15m]) > 0
        annotations:
          summary: The zone is full, so addresses and streams are forgotten early. Raise signed_urls_zone.

      - alert: SignedUrlsZoneFilling
        expr: signed_urls_zone_records / signed_urls_zone_capacity > 0.8
        for: 10m
        annotations:
          summary: The counts fill most of their zone. Raise signed_urls_zone before links under maxUses get 503.

      - alert: SignedUrlsCannotCount
        expr: >
          signed_urls_state_file_faults > 0
          or sum by (instance) (increase(signed_urls_requests_total{status="unavailable"}[5m])) > 0
        annotations:
          summary: Good links get 503, because nginx cannot count them. See its error log.
