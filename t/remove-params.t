#!/usr/bin/env perl

# removeParams keeps the listed query parameters from the upstream, the cache key and $signed_urls_uri.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<'END');
default: &link { algorithm: cloudflare, secret: right-secret, removeParams: &list [CMCD, "utm_*"] }
exceptions:
  - { path: /plain/, algorithm: cloudflare, secret: right-secret }
  - { path: /open/, algorithm: allow, removeParams: *list }
  - { <<: *link, path: /all/, removeParams: "*" }
  - { <<: *link, path: /kept/, rewritePath: false }
  - { <<: *link, path: /chain/, fallback: { algorithm: cdn77, type: QUERY, secret: right-secret, removeParams: other } }
  - { path: /signed/, algorithm: edgecdnx, keys: [{ name: k1, secret: right-secret }], removeParams: *list }
  - { path: /front/, algorithm: cdn77, type: PATH, secret: right-secret, removeParams: *list }
  - { <<: *link, path: /cookie/, session: { secret: session-secret } }
  - { <<: *link, path: /path/, session: { secret: session-secret, carrier: path } }
  - { <<: *link, path: /playlist/, session: { secret: session-secret, carrier: playlist } }
END
$t->write('html/playlist/a/main.m3u8' => "#EXTM3U\n1.ts?a=1&utm_id=7\n")->start(<<'END');
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    location / { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
    location = /playlist/a/main.m3u8 { }
    location /monitor/ { signed_urls monitor; proxy_pass http://127.0.0.1:%%PORT_origin%%; }
    location /any/ { satisfy any; allow all; proxy_pass http://127.0.0.1:%%PORT_origin%%; }
    location ~ /rewritten/ { rewrite ^(.*)/rewritten/ $1/new?utm_by=nginx break; proxy_pass http://127.0.0.1:%%PORT_origin%%; }
    location /args/ { proxy_pass http://127.0.0.1:%%PORT_origin%%/$args|$arg_CMCD; }
}
END

# Checks the URL that the upstream gets, and $signed_urls_uri, which is the same unless it is given.
sub forwards {
    my ($name, $request, $upstream, $shown) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my $response = $t->request(ref $request ? @$request : $request);
    is_deeply [@{$response}{qw(code body x-uri)}], [200, $upstream, $shown // $upstream], $name;
    return;
}

my $link  = cloudflare(path => '/v/a');
my $extra = 'CMCD=br%3D1&a=1&utm_source=x';
forwards('a link',                      "$link&$extra",                          '/v/a?a=1');
forwards('no parameter is left',        "$link&CMCD=1&CMCD&utm_",                '/v/a');
forwards('names are decoded',           "$link&%43MC%44=1&utm%5Fa=1",            '/v/a');
forwards('similar names stay',          "$link&cmcd=1&CMCD2=1&utm=1&a=CMCD&%=1", '/v/a?cmcd=1&CMCD2=1&utm=1&a=CMCD&%=1');
forwards('a lone * removes everything', cloudflare(path => '/all/a') . "&$extra",   '/all/a');
forwards('a rule without the option',   cloudflare(path => '/plain/a') . "&$extra", "/plain/a?$extra");
forwards('a token in the path',         cdn77_path(path => '/front/a') . "?$extra", '/front/a?a=1');
forwards('an open path',                "/open/a?$extra",                           '/open/a?a=1');
forwards('an open path with none',      '/open/a?b&&a=%2f',                         '/open/a?b&&a=%2f');
forwards('$args and $arg_NAME', cloudflare(path => '/args/a') . "&$extra", '/a=1|', '/args/a?a=1');

my $kept = cloudflare(path => '/kept/a');
forwards('rewritePath: false keeps only the token', "$kept&$extra", "$kept&a=1", '/kept/a?a=1');

forwards('the first protection uses its list', cloudflare(path => '/chain/a') . '&CMCD=1&other=2',  '/chain/a?other=2');
forwards('a fallback uses its own',            cdn77_query(path => '/chain/a') . '&CMCD=1&other=2', '/chain/a?CMCD=1');

for my $path (qw(/monitor/a /any/a)) {
    my $expired = cloudflare(path => $path, expires => time - 9);
    forwards("$path is served with no link",         "$path?$extra",    "$path?a=1");
    forwards("$path is served with an expired link", "$expired&$extra", "$expired&a=1", "$path?a=1");
}
is $t->verdict_is("/v/a?$extra", 'missing', 'a refusal')->{'x-uri'}, '/v/a?a=1', 'is shown without them';

my $signed = edgecdnx(base => $t->base, path => '/signed/a', query => 'utm_id=7&a=1');
forwards('a signed parameter is removed after the check', $signed, '/signed/a?a=1');
$t->verdict_is($signed =~ s/utm_id=7/utm_id=8/r, 'bad_signature', 'it is still signed');
$t->verdict_is($signed =~ s/\?/?CMCD=1&/r,       'bad_signature', 'and a listed one cannot be added');

my $padding = join '&', map {"utm_$_"} 1 .. 700;
forwards('after a rewrite, the parameters that nginx added stay',
    cloudflare(path => '/rewritten/a') =~ s/\?/?$padding&$extra&/r, '/new?utm_by=nginx&a=1', '/rewritten/a?a=1');
forwards('and so they do on an open path', "/open/rewritten/a?$extra", '/open/new?utm_by=nginx&a=1', '/open/rewritten/a?a=1');

my $cookie = cookie_of($t->request(cloudflare(path => '/cookie/a/main.m3u8')));
forwards('a grant in a cookie', ["/cookie/a/1.ts?$extra", cookie => $cookie], '/cookie/a/1.ts?a=1');

my $location = $t->request(cloudflare(path => '/path/a/main.m3u8') . "&$extra")->{location};
like $location, qr{^/su-grant-[^/]+/path/a/main\.m3u8\?a=1\z}, 'the redirect of carrier: path has none';
forwards('a grant in the path', $location =~ s/main.*/1.ts?$extra/r, '/path/a/1.ts?a=1');

my ($segment) = $t->body(cloudflare(path => '/playlist/a/main.m3u8') . "&$extra") =~ /^(1\.ts.*)/m;
forwards('a grant from a playlist', "/playlist/a/$segment&CMCD=1", '/playlist/a/1.ts?a=1');
$t->verdict_is("/playlist/a/$segment&utm_source=x", 'bad_signature', 'which still covers the query');
$t->stop;

my $many = join ', ', map {"p$_"} 1 .. 33;
for (
    ['[]',                        qr/^error: .*removeParams: must list from 1 to 32 names/],
    ["[$many]",                   qr/^error: .*removeParams: must list from 1 to 32 names/],
    ['"CMCD, utm_*"',             qr/^error: .*removeParams: must be one name/],
    ['[a, "*_id"]',               qr/^error: .*removeParams\[1\]: may have a \* only at its end/],
    ['"a=1"',                     qr/^error: .*removeParams: must be a name of letters/],
    ['"%43MCD"',                  qr/^error: .*removeParams: must be a name of letters/],
    ['"ex*", rewritePath: false', qr/^error: .*would remove the token's parameter expiry/],
    ['mac',                       qr/^warning: .*removeParams: is not needed/],
    ['"_HLS_*"',                  qr/^warning: .*removes _HLS_msn, which a low-latency HLS upstream needs/],
    ['[_HLS_primary_id, "*"]',    qr/\A\z/],
) {
    my ($list, $message) = @$_;
    $t->write('list.yaml' => "default: { algorithm: cloudflare, secret: right-secret, removeParams: $list }");
    like run($COMMAND, 'check', $t->dir . '/list.yaml')->{err}, $message, 'removeParams: ' . substr $list, 0, 30;
}
done_testing;
