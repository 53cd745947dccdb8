#!/usr/bin/env perl

# The module's responses and zones, next to the nginx modules that read or share them.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Rewritten qw(playlist unzipped);
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new(plain => 1)->write(
    'policy.yaml' => <<'END',
default: { algorithm: cloudflare, secret: right-secret, maxClients: 3 }
exceptions:
  - { path: /cookie/, algorithm: cloudflare, secret: right-secret, session: { secret: session-secret } }
  - { path: /playlist/, algorithm: cloudflare, secret: right-secret, session: { secret: session-secret, carrier: playlist } }
  - { path: /path/, algorithm: cloudflare, secret: right-secret, session: { secret: session-secret, carrier: path } }
  - { path: /preflight/, algorithm: allow, methods: [OPTIONS], fallback: { algorithm: cloudflare, secret: right-secret } }
END
    'html/page.html' => 'before <!--# include virtual="/metrics" --> after',
    map { ("html/$_/main.m3u8" => playlist(20)) } qw(cookie/plain cookie/expires playlist/plain playlist/expires),
)->start(<<'END');
limit_req_zone $binary_remote_addr zone=signed_urls:1m rate=1000r/s;
limit_conn_zone $binary_remote_addr zone=signed_urls_metrics:1m;
log_format caching '$uri "$sent_http_cache_control" "$sent_http_expires"';
log_format request '$request_method $uri';
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    access_log %%DIR%%/caching.log caching;
    gzip on;
    gzip_types *;
    gzip_proxied private;
    location ~ /expires/ { expires 1d; add_header Cache-Control public; }
    location = /metrics { signed_urls off; signed_urls_metrics; }
    location = /page.html { signed_urls off; ssi on; }
    location /path/ { post_action @count; }
    location /preflight/ { post_action @count; }
    location @count { proxy_pass http://127.0.0.1:%%PORT_counter%%; }
}
server { listen 127.0.0.1:%%PORT_counter%%; access_log %%DIR%%/counter.log request; return 204; }
END

sub logged {
    my ($file, $start) = @_;
    my $rest;
    wait_for("$start in $file", sub { ($rest) = slurp($t->dir . "/$file") =~ /^\Q$start\E (.*)$/m });
    return $rest;
}

my $connection = $t->connect;
like $connection->request('/page.html')->{body}, qr/\Abefore # HELP .* after\z/s, 'the metrics as a subrequest do not end the page';
is $connection->request('/metrics')->{code}, 200, 'or upset the connection';

for my $path (map {"/$_/main.m3u8"} qw(cookie/plain cookie/expires playlist/plain playlist/expires)) {
    my $response = $t->request(cloudflare(path => $path), headers => ['Accept-Encoding: gzip', 'Via: 1.1 proxy']);
    like unzipped($response->{body}), qr/^#EXTM3U/, "$path: gzip_proxied sees the module's Cache-Control";
    is logged('caching.log', $path), '"private, no-cache" "-"', "$path: and so does \$sent_http_cache_control";
}

is $t->request(cloudflare(path => '/path/main.m3u8'))->{code}, 302,               'a session in the path starts with a redirect';
is logged('counter.log', 'GET'),                               '/path/main.m3u8', 'and its post_action reaches the upstream';
is $t->request('/preflight/a', method => 'OPTIONS')->{code},   204,               'the module answers a preflight';
is logged('counter.log', 'OPTIONS'),                           '/preflight/a',    'and its post_action reaches the upstream';

$t->stop;
done_testing;
