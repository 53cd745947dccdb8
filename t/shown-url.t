#!/usr/bin/env perl

# $signed_urls_uri has no token of any protection in the policy, and is a safe cache key.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(sha256_hex);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<'END', 'html/hls/main.m3u8' => "#EXTM3U\n#EXTINF:4,\n6.ts\n#EXTINF:4,\n7.ts\n")->start(<<'END');
default: { algorithm: deny }
exceptions:
  - &link { path: /docs/, algorithm: cloudflare, secret: right-secret }
  - { <<: *link, path: /hls/, session: { secret: session-secret, carrier: playlist } }
  - { <<: *link, path: /dash/, session: { secret: session-secret, carrier: path } }
  - { path: /cors/, algorithm: allow, methods: [OPTIONS], fallback: { algorithm: cloudflare, secret: right-secret } }
  - { path: /films/, algorithm: cdn77, type: PATH, secret: right-secret }
  - { path: /either/, algorithm: bunny, secret: right-secret, fallback: { algorithm: allow } }
  - { path: /open/, algorithm: allow }
END
proxy_cache_path %%DIR%%/cache keys_zone=cache:1m;
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    proxy_cache cache;
    proxy_cache_key $signed_urls_uri;
    proxy_cache_valid 1h;
    location / { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
    location = /hls/main.m3u8 { }
    location /monitor/ { signed_urls monitor; proxy_pass http://127.0.0.1:%%PORT_origin%%; }
    location /office/  { satisfy any; allow 127.0.0.1; proxy_pass http://127.0.0.1:%%PORT_origin%%; }
}
END

sub shown    { my (@request) = @_; return join ' ', @{ $t->request(@request) }{qw(x-status x-uri)} }
sub redacted { return 'redacted-' . substr sha256_hex($_[0]), 0, 32 }

is shown(cloudflare(path => '/cors/a') . '&a=1', method => 'OPTIONS'), 'open /cors/a?a=1', 'a preflight that allow answers';
is shown(cloudflare(path => '/docs/a', sent_path => '/Docs/a') . '&a=1'), 'denied /Docs/a?a=1', 'a deny rule';
is shown(cloudflare(path => '/docs/a', sent_path => '/films/a')),         'missing /films/a',   "another rule's token";
is shown(cdn77_path(path => '/films/a', sent_path => '/Films/a')),        'denied /Films/a',    'a path token under a deny rule';
is shown(cdn77_path(path => '/films/a', sent_path => '/films/../a')),     'malformed /films/../a', 'and before a dot segment';

my $stray = cloudflare(path => '/docs/a', sent_path => '/open/a');
is shown($stray), 'open ' . $stray =~ s/mac=\K([^&]+)/redacted($1)/er, 'on an open path the signature is redacted';
is $t->body($stray), $stray, 'and the origin gets the request as it came';

my ($sixth, $seventh) = $t->body(cloudflare(path => '/hls/main.m3u8')) =~ /^(\d\.ts\?.*)/mg;
my ($grant) = $seventh =~ /su-grant=(.*)/;
for (['as it is', qq(nor="$seventh",ot=v)], ['encoded once', escape(qq(nor="$seventh",ot=v))], ['encoded twice', escape('nor="' . escape($seventh) . '",ot=v')]) {
    my ($name, $cmcd) = @$_;
    is shown("/hls/$sixth&CMCD=$cmcd"), 'valid /hls/6.ts?CMCD=' . $cmcd =~ s/\Q$grant/redacted($grant)/er, "the next segment's grant in CMCD, $name";
}
my $location = $t->request(cloudflare(path => '/dash/a/main.mpd'))->{location};
my $nested   = escape(qq(nor="$location"));
is shown("$location?CMCD=$nested"), 'valid /dash/a/main.mpd?CMCD=' . $nested =~ s/(su-grant-[^%]+)/redacted($1)/er, 'a path grant in CMCD';

# The origin answers with the target that it got, so a shared cache entry shows as another's body.
my $link = cloudflare(path => '/docs/a');
for my $query (map { ("token=$_", "expires=$_") } 1, 2, 'a' x 40, 'b' x 40, redacted('a' x 40)) {
    is $t->body("$_?$query"),    "$_?$query",      "$_?$query has a cache entry of its own" for qw(/open/a /either/a /monitor/a /office/a);
    is $t->body("$link&$query"), "/docs/a?$query", 'also beside a link of another format';
}
for my $location (qw(/monitor /office /open /either)) {
    my @targets = ("$location/b;mac=1/c", "$location/b", "$location/b?q=1amp;token=2", "$location/b?q=1;mac=2", "$location/b?q=1");
    is $t->body($_), $_, "$_ is not cut short where a token seems to start" for @targets;
}
unlike $t->body("/docs/a;mac=/../../$_/c"), qr{^/docs/a$}, "a request under /$_/ cannot get the key of a protected file"
    for qw(monitor office);

my $in_json = cdn77_path(path => '/films/a') =~ s{/}{\\/}gr;
like shown('/open/a?j=' . escape(qq({"u":"$in_json"}))), qr/%5C%2Fredacted-[0-9a-f]{32}%5C%2Ffilms/, "a path token in JSON with PHP's escaped slashes";
is shown('/open/a?token=1&expires=2'), 'open /open/a?token=1&expires=2', 'a value that is too short for a signature is shown';
is shown(cloudflare(path => '/docs/a;mac=1', expires => time - 9)), 'expired /docs/a;mac=1', 'an expired link shows the path that it was signed for';

$t->stop;
done_testing;
